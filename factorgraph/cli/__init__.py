"""The command line: a thin layer over `infer`, `simulate`, `compare` and `DensityEvolution`."""

import sys
import warnings
from typing import Any, NoReturn

import click

from .encoding import spell_out_what_cannot_be_encoded
from .infer import infer
from .reproduce import reproduce
from .sweeps import compare, simulate
from .theory import theory


class _Program(click.Group):
    """Bad input gets one line and exit status 2; a warning gets one line too."""

    def main(self, *args: Any, **kwargs: Any) -> NoReturn:
        spell_out_what_cannot_be_encoded()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            try:
                status = super().main(*args, **{**kwargs, "standalone_mode": False})
            except click.exceptions.NoArgsIsHelpError as error:
                error.show()
                status = 2
            except click.Abort:
                status = 130
            except (click.ClickException, ValueError, OSError, ImportError, MemoryError) as error:
                _say("error", error.format_message() if isinstance(error, click.ClickException) else error)
                status = 2
        sys.exit(status or 0)


def _say(kind: str, message: object) -> None:
    click.echo(f"{kind}: {' '.join(str(message).split())}", err=True)


@click.group(cls=_Program, commands=[infer, simulate, compare, theory, reproduce])
@click.version_option(package_name="replica-factorgraph")
@click.help_option("-h", "--help")
def main() -> None:
    """Bayesian inference on dense factor graphs by replicated message passing."""
