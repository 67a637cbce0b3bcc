"""What every command does with its words: none is dropped in silence, `~` is expanded, and an interrupt is brief."""

import sys
from contextlib import suppress
from typing import Any

from typer import Exit
from typer.core import TyperCommand, TyperGroup

from hy2jax.errors import InputError
from hy2jax.io.paths import expanded


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _hide_types(self.get_params(ctx))
        super().format_help(ctx, formatter)


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = list(args)
        rest = super().parse_args(ctx, args)
        self._refuse_repeats(ctx, words)
        ctx.params.update({name: expanded(value) for name, value in ctx.params.items()})  # as a shell leaves "--a=~/b"
        return rest

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            print("interrupted; the outputs that were finished are whole", file=sys.stderr)
            raise Exit(130) from None

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _hide_types(self.get_params(ctx))
        super().format_help(ctx, formatter)

    def _refuse_repeats(self, ctx: Any, words: list[str]) -> None:
        """The parser keeps only the last value of an option that takes one, so ask it again after each option."""
        single = {own.name: own for own in self.params if own.param_type_name == "option" and not own.multiple}
        first: dict[Any, Any] = {}
        for count in range(1, len(words) + 1):
            values = {}
            if any(word.startswith("-") for word in words[max(count - 2, 0) : count]):
                with suppress(Exception):  # these words stop between an option and its value
                    values = self.make_parser(ctx).parse_args(words[:count])[0]
            for name in single.keys() & values.keys():
                if first.setdefault(name, values[name]) != values[name]:
                    advice = "join the values with commas" if single[name].metavar == "KEY,KEY" else "keep one"
                    raise InputError(
                        single[name].opts[0], f"is given twice, as {first[name]} and {values[name]}; {advice}"
                    )


def _hide_types(parameters: list[Any]) -> None:
    """Keep Typer's "<bool>" and "<list[Path]>" out of the help."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False) or parameter.param_type_name == "argument":
            parameter.display_type_rich = lambda ctx: None
