"""Files in instruments' formats, written by those formats' own libraries."""

import datetime
import warnings

import numpy as np
import pytest


def mat(path, variables, version):
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip("matio").save_to_mat(str(path), variables, version=version)
    return path


def xls(path, **sheets):
    xlwt = pytest.importorskip("xlwt")
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="YYYY-MM-DD hh:mm:ss")
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                if value == "#DIV/0!":
                    sheet.row(i).set_cell_error(j, value)
                elif isinstance(value, datetime.datetime):
                    sheet.write(i, j, value, dated)
                elif value == value:
                    sheet.write(i, j, value)
    book.save(path)
    return path


def tdms(path, channels):
    """`channels` maps names to values and properties."""
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment(
            [
                nptdms.ChannelObject("log", name, np.array(values), properties)
                for name, (values, properties) in channels.items()
            ]
        )
    return path


def mdf(path, groups, version="4.10"):
    """Each group is its times and its channels: values, or the arguments of a Signal."""
    asammdf = pytest.importorskip("asammdf")
    with asammdf.MDF(version=version) as file:
        for times, channels in groups:
            common = {"timestamps": np.array(times, float), "master_metadata": ("t", 1)}
            signals = []
            for name, given in channels.items():
                given = given if isinstance(given, dict) else {"samples": np.array(given)}
                signals.append(asammdf.Signal(name=name, **given, **common))
            file.append(signals)
        file.save(path, compression=2).rename(path)
    return path
