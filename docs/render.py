"""Writes each tutorial, with what it prints and draws, as a page of the manual: ``python docs/render.py [SCRIPT…]``."""

import ast
import contextlib
import io
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jupytext
import matplotlib.pyplot as plt
from matplotlib.animation import Animation
from PIL import Image, ImageSequence

PAGES = Path(__file__).parent / "tutorials"
SCRIPTS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.py"), key=lambda path: int(path.stem.split("_")[0]))
#: With few colours and dots, an animation is small enough to keep in the repository.
GIF_COLOURS, GIF_DOTS_AN_INCH = 32, 70


@contextlib.contextmanager
def _printing_our_warnings() -> Iterator[None]:
    """Where they come, unless the tutorial filters them."""
    from factorgraph import InferenceWarning

    with warnings.catch_warnings():
        warnings.simplefilter("always", InferenceWarning)
        warnings.showwarning = lambda text, kind, *_: (
            print(f"{kind.__name__}: {text}") if kind is InferenceWarning else None
        )
        yield


@_printing_our_warnings()
def page_of(script: Path, save: Callable[[Any, str], None]) -> str:
    """Runs a tutorial cell by cell. `save` is given each figure and animation, with its file's name."""
    plt.close("all")
    names: dict[str, Any] = {"__name__": "__main__", "__file__": str(script)}
    blocks, pictures = [f"<!-- Made from tutorials/{script.name} by docs/render.py. Edit that, not this. -->"], 0
    for cell in jupytext.read(script).cells:
        if cell.cell_type == "markdown":
            blocks.append(cell.source.replace("](../docs/", "](../").replace("](plugin", "](../../tutorials/plugin"))
            continue
        blocks.append(f"```python\n{cell.source.strip()}\n```")
        if printed := _run(cell.source, script, names):
            blocks.append(f"```text\n{printed}\n```")
        for number in plt.get_fignums():
            pictures += 1
            save(plt.figure(number), name := f"{script.stem}_{pictures}.png")
            blocks.append(f"![Figure {pictures} of this tutorial]({name})")
        if animation := _shown_animation(cell.source, names):
            pictures += 1
            save(animation, name := f"{script.stem}_{pictures}.gif")
            blocks.append(f"![Figure {pictures} of this tutorial, an animation]({name})")
        plt.close("all")
    return "\n\n".join(blocks) + "\n"


def _run(code: str, script: Path, names: dict[str, Any]) -> str:
    """What the code prints."""
    with contextlib.redirect_stdout(io.StringIO()) as output, mock.patch.object(plt, "show"):
        exec(compile(code, script, "exec"), names)
    return "\n".join(line.rstrip() for line in output.getvalue().strip("\n").splitlines())


def _shown_animation(code: str, names: dict[str, Any]) -> Animation | None:
    """The animation that a notebook would play, because the cell ends with its name."""
    match ast.parse(code).body[-1]:
        case ast.Expr(ast.Name(name)) if isinstance(names[name], Animation):
            return names[name]
    return None


def _save(picture: Any, name: str) -> None:
    path = PAGES / name
    if not isinstance(picture, Animation):
        picture.savefig(path, dpi=80)
        return
    picture.save(path, fps=1, dpi=GIF_DOTS_AN_INCH)
    with Image.open(path) as gif:
        frames = [frame.convert("RGB") for frame in ImageSequence.Iterator(gif)]
    # With one palette for all frames, only what changes is stored.
    palette = frames[len(frames) // 2].quantize(GIF_COLOURS, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(path, save_all=True, append_images=rest, duration=1000, loop=0)


def main(scripts: list[Path]) -> None:
    plt.switch_backend("agg")
    for script in scripts:
        for old in PAGES.glob(f"{script.stem}_*"):
            old.unlink()
        page = page_of(script, _save)
        (PAGES / f"{script.stem}.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main([Path(name).resolve() for name in sys.argv[1:]] or SCRIPTS)
