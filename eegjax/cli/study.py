"""`--mode=study`: run or resume the study of a config."""

from pathlib import Path

import eegjax
from eegjax.cli.arguments import Arguments
from eegjax.cli.output import INTERRUPTED, report_error
from eegjax.core.errors import InputError
from eegjax.training import Interrupted, distributed


def run_command(arguments: Arguments) -> int:
    flags, config_path, host = arguments.flags, arguments.get_path("config"), 0
    workdir = arguments.get_path("workdir", str(Path("runs") / config_path.stem))
    if flags.distributed or flags.coordinator or flags.num_processes or flags.process_id is not None:
        host = distributed.join_hosts(flags.coordinator, flags.num_processes, flags.process_id, flags.local_devices)
    elif flags.local_devices is not None:
        raise InputError("--local_devices needs --distributed or --coordinator. On one host, set CUDA_VISIBLE_DEVICES.")
    # Imported after the hosts have connected, which must precede any JAX computation.
    from eegjax.cli.report import print_study_summary

    try:
        study = eegjax.run_study(eegjax.load_config(config_path), workdir, flags=arguments.overrides)
    except Interrupted:
        return report_error("Stopped, and saved. Run the same command to resume.", INTERRUPTED)
    return print_study_summary(study, workdir) if host == 0 else 0
