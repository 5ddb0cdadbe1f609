"""The runs of test_ddp.py. As a script, ``python ddp_runs.py FOLDER STAGE``, it is one rank of them."""

import os
import signal
import sys
import warnings
from functools import partial
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.callbacks import BackboneFinetuning, ModelCheckpoint
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, SequentialSampler, TensorDataset

from lpm_torch import LatentProbitModel, LitLPM, MultiDomainDataModule
from lpm_torch.optim import ProximalGradient
from tests.lightning import frames
from tests.support import build, flat, problem, trainer

X, Y, TRUTH = problem(1, widths=(5, 7, 3), rows=(2301, 61, 1), gaps=0.02)
TIE = {"a": {0: "p", 1: "q"}, "b": {2: "p"}, "c": {0: "p", 2: "q"}}


def loaders(labels=Y, **options):
    sets = {name: TensorDataset(torch.tensor(X[name]), torch.tensor(labels[name])) for name in X}
    return {name: DataLoader(rows, **{"batch_size": 50, **options}) for name, rows in sets.items()}


def module(size=None):
    return MultiDomainDataModule(X, Y, size, X_val=X, y_val=TRUTH)


def batched_by_sampler(name):
    sampler = BatchSampler(SequentialSampler(X[name]), 21, drop_last=False)
    return loaders(batch_size=None, sampler=sampler)[name]


def shuffled_apart():
    generator = torch.Generator().manual_seed(int(os.environ.get("LOCAL_RANK", 0)))
    return MultiDomainDataModule(loaders(shuffle=True, drop_last=True, generator=generator))


class Doubling(LitLPM):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return {name: (2 * x, y) for name, (x, y) in batch.items()}


def fit_tables(mode, data, model_options=None, kind=LitLPM, ckpt_path=None, **options):
    lit = kind(build(X, noise="column", tie=TIE, **model_options or {}), mode, 2.0, 0.5)
    runner = trainer(**{"max_epochs": 4, **options})
    runner.fit(lit, data(runner.world_size), ckpt_path=ckpt_path)
    return {"parameters": torch.tensor(flat(lit.model)), **runner.callback_metrics}


def fit_frames(**options):
    data = MultiDomainDataModule(frames.FRAMES, frames.LABELS, 16, X_val=frames.FRAMES, y_val=frames.TRUTH)
    lit, runner = LitLPM.from_data(data), trainer(max_epochs=1000, **options)
    runner.fit(lit, data)
    found = {name: lit.model.predict_proba(frame, name).detach() for name, frame in frames.FRAMES.items()}
    return {**found, "val_log_loss": runner.callback_metrics["val_log_loss"]}


def validate_padded(**options):
    lit = LitLPM(build(X).set_parameters(weight=[1.0, -1.0]))
    return trainer(**options).validate(lit, loaders(TRUTH), verbose=False)[0]


class Regression(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(7, dtype=torch.float64))

    def training_step(self, batch, batch_idx):
        return (batch[0] @ self.weight - batch[1]).square().mean()

    def configure_optimizers(self):
        return ProximalGradient(self.parameters(), l1=0.01)


def search_lines(**options):
    rows = TensorDataset(torch.tensor(X["b"][:60]).nan_to_num(), torch.tensor(TRUTH["b"][:60]))
    trainer(max_epochs=8, **options).fit(lit := Regression(), DataLoader(rows, 60))
    return lit.weight.detach()


def finetune(**options):
    """The network's weights before and after. Its domain has fewer rows than there are batches."""
    torch.manual_seed(int(os.environ["LOCAL_RANK"]))
    net = nn.Sequential(nn.Linear(7, 4), nn.Tanh())
    lit = LitLPM(LatentProbitModel({"a": 5, "b": 4}), "gradient", backbones={"b": net})
    rows = {"a": X["a"][:200], "b": torch.tensor(X["b"][:7]).nan_to_num()}
    data = MultiDomainDataModule(rows, {"a": Y["a"][:200], "b": Y["b"][:7]}, 16)
    before = net[0].weight.detach().clone()
    trainer(max_epochs=3, callbacks=[BackboneFinetuning(1)], **options).fit(lit, data)
    return before, net[0].weight.detach(), torch.tensor(flat(lit.model))


CASES = {
    "em": partial(fit_tables, "em", lambda _: module()),
    "lbfgs": partial(fit_tables, "lbfgs", lambda _: module(), {"latent_dim": "auto"}),
    "gradient": partial(fit_tables, "gradient", lambda _: module()),
    "mini-batch": partial(fit_tables, "gradient", lambda ranks: module(600 // ranks), {"latent_dim": "auto"}),
    "bayesian": partial(
        fit_tables, "lbfgs", lambda _: module(), {"head": "bayesian"}, check_val_every_n_epoch=4
    ),
    "default head": partial(fit_tables, "gradient", lambda ranks: module(600 // ranks), {"head": "curved"}),
    "mixture": partial(fit_tables, "em", lambda _: module(), {"prior": "mixture"}),
    "injected sampler": partial(fit_tables, "em", lambda _: loaders(shuffle=True)),
    "sampler of batches": partial(fit_tables, "em", lambda _: {name: batched_by_sampler(name) for name in X}),
    "whole loader on each rank": partial(fit_tables, "em", lambda _: shuffled_apart()),
    "batch hook": partial(fit_tables, "em", lambda _: module(500), kind=Doubling),
    "padded validation": validate_padded,
    "line search": search_lines,
}
NODE_CASES = {"frames": fit_frames, "mini-batch": CASES["mini-batch"]}


class Kill(L.Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.current_epoch == 2:
            os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, stage, rank = Path(sys.argv[1]), sys.argv[2], os.environ.get("RANK", os.environ["LOCAL_RANK"])
    ddp = {"strategy": "ddp", "devices": 2}
    if stage == "start":
        results = {name: case(**ddp) for name, case in {**CASES, "finetune": finetune}.items()}
        torch.save(results, folder / f"whole{rank}.pt")
        CASES["lbfgs"](
            callbacks=[ModelCheckpoint(folder, "latest", enable_version_counter=False), Kill()], **ddp
        )
    elif stage == "resume":
        torch.save(CASES["lbfgs"](ckpt_path=folder / "latest.ckpt", **ddp), folder / f"resumed{rank}.pt")
    else:
        results = {name: case(strategy="ddp", num_nodes=2, devices=1) for name, case in NODE_CASES.items()}
        torch.save(results, folder / f"node{rank}.pt")
