"""The kind of run that a task, a Trainer and the data call for."""

import lightning as L

from lpm_torch._checks import listing
from lpm_torch.lightning import _refusals
from lpm_torch.lightning._backbone_run import BackboneRun
from lpm_torch.lightning._descent import FullBatchRun, MiniBatchRun, finetunes
from lpm_torch.lightning._internals import TrainLoaders
from lpm_torch.lightning._job import Job
from lpm_torch.lightning._rows import TrainingData
from lpm_torch.lightning._run import IterationRun, Run


def choose_run(trainer: L.Trainer, job: Job) -> Run:
    """The run for this call of ``fit``. What has no meaning in the task's mode is refused."""
    mode, trained = job.settings.mode, job.backbones.trained()
    _refusals.refuse_sharding(trainer)
    if len(list(trainer.lightning_module.parameters())) == len(list(job.model.parameters())):
        _refusals.refuse_pruning(trainer)
    if mode != "gradient":
        _refusals.refuse_gradient_features(trainer, mode)
        if trained:
            _refusals.refuse_outside_gradient_mode(
                f"Training the backbone of {listing(trained)}", mode, "freeze it with requires_grad_(False)"
            )
    loaders = TrainLoaders(trainer)
    data = TrainingData(trainer, loaders.fetch(), job.backbones, job.model.domains)
    if trainer.limit_train_batches and trainer.num_training_batches == 0:
        raise ValueError("The training loaders have no rows. Give each domain at least one batch.")
    if mode != "gradient":
        return IterationRun(trainer, loaders, data)
    # A gradient scaler steps without a closure, which the line search needs.
    full_batch = data.one_batch and getattr(trainer.precision_plugin, "scaler", None) is None
    if job.backbones and (trained or finetunes(trainer) or not full_batch):
        return BackboneRun(trainer, loaders, data)
    return (FullBatchRun if full_batch else MiniBatchRun)(trainer, loaders, data)
