"""Reading YAML configs as editors save them, with one line for what is wrong in one."""

import io
import json
from pathlib import Path

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from physid.errors import PhysidError


class FileConfigSource(file_config_source.FileConfigSource):
    """It keeps the name of Hydra's own, since the registry refuses any other for files."""

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.is_file():
            return super().load_config(config_path)
        text = _text_of(path)
        try:
            config, header = OmegaConf.load(io.StringIO(text)), self._get_header_dict(text)
        except yaml.MarkedYAMLError as error:
            raise PhysidError(f"Cannot read {path}{_fault(error, text)}") from error
        except (yaml.YAMLError, OmegaConfBaseException, OSError, ValueError) as error:
            raise PhysidError(f"Cannot read {path}: {' '.join(str(error).split())}") from error
        # A list may be a group's option. Text with no colon comes as one key with no value.
        if isinstance(config, DictConfig) and len(config) == 1 and ":" not in text:
            raise PhysidError(f"Cannot read {path}: write each setting as `key: value`.")
        return ConfigResult(self.provider, self.full_path(), config, header)


def read_configs_our_way() -> None:
    Plugins.instance()  # registers Hydra's own source first
    SourcesRegistry.instance().types["file"] = FileConfigSource


def _text_of(path: Path) -> str:
    content = path.read_bytes()
    try:
        # YAML and JSON tell UTF-8, UTF-16 and UTF-32 apart by the same rule.
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise PhysidError(
            f"Cannot read {path}, line {line}: it is not UTF-8. Save the file as UTF-8."
        ) from error


def _fault(error: yaml.MarkedYAMLError, text: str) -> str:
    mark, problem = error.problem_mark, error.problem or ""
    if mark is None:
        return f": {problem}."
    place, line = f", line {mark.line + 1}", [*text.split("\n")[mark.line :], ""][0]
    if "\t" in line[: mark.column + 1]:
        return f"{place}: YAML allows no tab here. Use spaces."
    if "double-quoted" in (error.context or "") and "\\" in line:
        return f"{place}: \\ starts an escape between double quotes. Use single quotes."
    return f"{place}: {problem}. Check the indentation, and put text with signs in single quotes."
