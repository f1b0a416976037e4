"""spherefilt sweep"""

from spherefilt.cli import studying
from spherefilt.cli.commands import define, path_argument
from spherefilt.options.schema import Options


@define(
    "sweep",
    studying.SECTIONS,
    path_argument("config_file", "CONFIG.yaml"),
    common=("output", "jobs", "resume", "overwrite"),
)
def command(options: Options, threads: int) -> None:
    """Compare methods over a grid of signals, SNRs and parameters.

    The config's keys are the options below. A list in a method's entry is swept.

    \b
    Example:
      spherefilt sweep study.yaml -o out

    \b
    with study.yaml:
      signal: earth
      bandlimit: 64
      snr: [-10, 0, 10]
      methods:
        - optimal
        - {method: smooth, kappa: [0.001, 0.01]}
    """
    studying.run_study(options, threads)
