"""What the trainers' --study flags share."""

from jaxnerv.cli.training_flags import TrainingFlags
from jaxnerv.errors import InputError
from jaxnerv.outputs import refuse_url
from jaxnerv.run.folders import saved_config


def check_study(flags: TrainingFlags) -> None:
    if flags.cluster.initialize_options():
        raise InputError("A study runs in one process. Start just one, with --processes 1.")
    refuse_url(flags.out, remedy="A study needs a local --out.")
    if saved_config(flags.out) is not None:
        raise InputError(f"{flags.out} holds a training run. Give the study its own --out.")
