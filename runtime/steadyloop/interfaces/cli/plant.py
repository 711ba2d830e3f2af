from steadyloop.interfaces.cli.common import ConfigArgument, DurationOption, fail, load


def plant(config: ConfigArgument, duration: DurationOption = None) -> None:
    """Serve only the simulated plant, on loopback at the file's ports, for other programs to control."""
    file = load(config, need_devices=True)
    import asyncio

    from steadyloop.scan.signals import on_stop_signals
    from steadyloop.simulation.live import LivePlant
    from steadyloop.simulation.plant import NoPlant

    async def serve() -> None:
        stopped = asyncio.Event()
        on_stop_signals(stopped.set)
        live = LivePlant(file.config)
        async with live.serve(free_ports=False) as devices:
            live.start()
            for name, device in devices.items():
                print(f"{name}: {device.describe()}", flush=True)
            if duration is not None:
                asyncio.get_running_loop().call_later(duration, stopped.set)
            live.failure.add_done_callback(lambda _: stopped.set())
            await stopped.wait()
            if live.failure.done():
                raise live.failure.result()

    try:
        asyncio.run(serve())
    except NoPlant as error:
        fail(f"{file.locate(*error.keys)}: {error}")
    except OSError as error:
        fail(f"{file.locate('devices')}: {error}")
