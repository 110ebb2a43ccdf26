"""Refuses an option that takes one value and was given several. The parser would keep the last in silence."""

from copy import copy
from typing import Any

from typer.core import TyperGroup, TyperOption


class RefusingRepeats(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        _refuse_repeats(command, ctx, name, rest)
        return name, command, rest


def _refuse_repeats(command: Any, parent: Any, name: str | None, args: list[str]) -> None:
    context = command.context_class(command, parent, name, **command.context_settings)
    if isinstance(command, TyperGroup):
        if args and args[0] in command.commands:
            _refuse_repeats(command.commands[args[0]], context, args[0], args[1:])
        return
    # The arguments are parsed once more, by a copy of the command whose options all collect their values.
    collecting, single = copy(command), []
    collecting.params = [copy(parameter) for parameter in command.params]
    for option in collecting.params:
        if isinstance(option, TyperOption) and not (option.multiple or option.is_flag or option.count):
            option.multiple = True
            single.append(option)
    given, _, _ = collecting.make_parser(context).parse_args([*args])
    for option in single:
        if len(values := set(given.get(option.name, ()))) > 1:
            context.fail(f"{option.opts[0]} takes one value, and was given {len(values)}")
