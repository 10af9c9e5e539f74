"""Train the simulated tanks under a plain Lightning Trainer.

python examples/tanks_lightning.py [adam|lm]
"""

import sys

import lightning
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import physid


def train(optimizer="lm", folder="outputs/lightning", max_steps=300):
    log = physid.systems.simulate_cts()["train"]
    arguments = {"physics": physid.systems.Tanks(), "records": log[:700], "validation": log[700:]}
    module = physid.Identification(**arguments, optimizer=optimizer)
    best = ModelCheckpoint(monitor="val/rmse")
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_steps=max_steps,
        callbacks=[EarlyStopping("val/rmse", patience=30), best],
        logger=CSVLogger(folder, name=optimizer),
    )
    trainer.fit(module)
    return trainer, physid.Identification.load_from_checkpoint(best.best_model_path, **arguments)


if __name__ == "__main__":
    print(train(*sys.argv[1:])[1].result())
