from steadyloop.interfaces.cli.common import ConfigArgument


def reload(config: ConfigArgument) -> None:
    """Take up the edited file, without stopping the loops."""
    from steadyloop.interfaces.cli.remote import ask

    ask(config, "reload", patience=None)  # it may have hundreds of loops to tune
