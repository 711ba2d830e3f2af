from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from steadyloop.interfaces.cli.common import BAD_INPUT, LIMITS_NOT_MET, ConfigArgument, JsonOption, ReportOption, fail
from steadyloop.interfaces.cli.history import time_span
from steadyloop.interfaces.cli.reading import reading_flags
from steadyloop.interfaces.cli.recordings import chosen_loops, progress_bar, recording_of
from steadyloop.interfaces.cli.tunings import print_json, refuse_overwriting, writing
from steadyloop.trendfiles.options import Options, Progress

if TYPE_CHECKING:
    from steadyloop.config.load import ConfigFile
    from steadyloop.learning.learn import Learned

RecordArgument = Annotated[
    Path | None,
    typer.Argument(
        metavar="[RECORD]", help="A historian's export. Default: the station's own history.", show_default=False
    ),
]


@reading_flags
def learn(
    config: ConfigArgument,
    options: Options,
    record: RecordArgument = None,
    json: JsonOption = False,
    report: ReportOption = None,
    save: Annotated[bool, typer.Option("--save", help="Write it into the file. The old one is CONFIG.bak.")] = False,
) -> None:
    """Find the model, the noise and the load_step that suit a record. The status is 1 if none keeps the limits."""
    from steadyloop.config.load import ConfigError, load_config
    from steadyloop.learning.unlearned import with_stand_ins
    from steadyloop.simulation.recording import NoGains

    refuse_overwriting(config, report, record=record)
    try:
        file = load_config(config, completed=with_stand_ins)
    except ConfigError as error:
        fail(error)
    names, results, problems = chosen_loops(file, options.loop), {}, {}
    with progress_bar() as stage:
        for name in names:
            found = _learned(file, name, names, record, options, stage)
            if isinstance(found, Exception):
                problems[f"{name}: {found}"] = isinstance(found, NoGains)
            else:
                results[name] = found
    if not results:
        fail("\n".join(problems), LIMITS_NOT_MET if all(problems.values()) else BAD_INPUT)
    from steadyloop.report.learning import describe_learned, learned_json, learned_page, learned_verdict
    from steadyloop.report.sheet import Screen, printable

    for problem in problems:
        print(printable(problem, sys.stderr), file=sys.stderr)
    if json:
        print_json({name: learned_json(each) for name, each in results.items()})
    else:
        screen = Screen(sys.stdout)
        for name, each in results.items():
            screen.section(f"{name}: {learned_verdict(each)}")
            describe_learned(each, screen)
    if report:
        with writing(report):
            learned_page(f"Learned from {record.name if record else 'the history'}", results).write(report)
    if save:
        _save(file, {name: each for name, each in results.items() if not each.failure})
    failed = any(problems.values()) or any(each.failure for each in results.values())
    raise typer.Exit(LIMITS_NOT_MET if failed else 0)


def _learned(
    file: ConfigFile,
    name: str,
    names: list[str],
    record: Path | None,
    options: Options,
    stage: Callable[[str], Progress],
) -> Learned | Exception:
    """Or why nothing can be learned."""
    from steadyloop.settings.store import StoreError
    from steadyloop.simulation.recording import Unplayable

    loop = file.config.loops[name]
    try:
        if record:
            recording = recording_of(file, name, names, record, options, stage(f"Reading {name}"))
        else:
            from steadyloop.learning.stored import stored_recording

            times = time_span(options.start, options.end)
            recording = stored_recording(file.config.state_dir, name, loop, *times)
        from steadyloop.learning import learn  # only now, since reading takes the most memory

        return learn.learn(loop, recording, stage(f"Learning {name}"))
    except (Unplayable, StoreError) as error:
        return error


def _save(file: ConfigFile, results: dict[str, Learned]) -> None:
    from steadyloop.interfaces.cli.export import save_text
    from steadyloop.settings.rewrite import CannotRewrite, rewrite

    changes: dict[tuple[str | int, ...], Any] = {
        ("loops", name, *key.split(".")): value for name, each in results.items() for key, value in each.patch.items()
    }
    try:
        saved = bool(changes) and save_text(file.path.resolve(), rewrite(file.text, changes))
    except CannotRewrite as error:
        fail(f"cannot write {file.path}: {error}")
    after = f"The old file is {file.path.resolve().name}.bak. A running station takes it up at `steadyloop reload`."
    print(f"Saved {file.path}. {after}" if saved else f"{file.path} was not changed.", file=sys.stderr)
