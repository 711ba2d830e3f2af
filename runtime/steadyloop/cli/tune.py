from steadyloop.cli.common import ConfigArgument, JsonOption, load
from steadyloop.cli.tunings import Tunings, print_json


def tune(config: ConfigArgument, json: JsonOption = False) -> None:
    """Find each loop's gains, and show what they will do."""
    tunings = Tunings(load(config))
    from steadyloop.report.data import finding_json
    from steadyloop.service.retune import gains_text

    if json:
        print_json({name: finding_json(finding) for name, finding in tunings.findings.items()})
    else:
        for name, finding in tunings.findings.items():
            if not finding.objection:
                print(f"{name}: {gains_text(finding.law)}")
    tunings.exit_on_objections()
