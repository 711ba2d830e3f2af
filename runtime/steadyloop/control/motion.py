"""How a process moves once its dead time is over, and how far it goes on while the output brakes it.

Every model is taken as `pv' = pull − leak·pv`, where `pull` follows `drive` through a fast lag. `drive` is the output
and the load together. Both are in PV units a second, so that nothing here depends on the sign of the gain.
"""

from math import exp, expm1, log1p

from steadyloop.control.models import Model
from steadyloop.control.predictor import lags_of


def _faded_time(rate: float, time: float) -> float:
    """∫e^(−rate·t) dt from 0 to `time`."""
    return -expm1(-rate * time) / rate if rate else time


class Motion:
    def __init__(self, model: Model, period: float) -> None:
        lags = sorted(lags_of(model), reverse=True)
        #: 1/s; 0 for a tank.
        self.leak = 1 / lags[0] if lags else 0.0
        #: PV units a second for each unit of output.
        self.gain = model.gain * (self.leak or 1.0)
        #: s. A model without a second lag gets one that is too short to matter.
        self.fast_lag = lags[1] if len(lags) == 2 else min([period, *lags]) / 1000

    def transition(self, time: float) -> tuple[float, float, float, float]:
        """After `time` at a constant drive: the shares of pv, pull and drive in the PV, and what is left of pull."""
        left = exp(-self.leak * time)
        of_pull = left * _faded_time(1 / self.fast_lag - self.leak, time)
        return left, of_pull, _faded_time(self.leak, time) - of_pull, exp(-time / self.fast_lag)

    def after(self, time: float, pv: float, pull: float, drive: float, braking: float = 0.0) -> tuple[float, float]:
        """PV and pull after `time`, while the drive falls by `braking` each second."""
        left, of_pull, of_drive, pull_left = self.transition(time)
        pv = left * pv + of_pull * pull + of_drive * drive
        pull = drive + pull_left * (pull - drive)
        if braking:
            leaked = self.leak * time
            area = (time - of_pull - of_drive) / self.leak if leaked > 1e-4 else time * time / 2
            pv -= braking * (area - of_drive * self.fast_lag)
            pull -= braking * (time - (1 - pull_left) * self.fast_lag)
        return pv, pull

    def peak(self, pv: float, pull: float, drive: float, braking: float, reach: float, horizon: float) -> float | None:
        """Where the PV stops rising, if the drive falls by `braking` each second until it has fallen by `reach`.

        None if it does not rise. If it never stops, its value `horizon` seconds after the drive has stopped.
        """
        leak, lag = self.leak, self.fast_lag
        time, (top, top_pull) = 0.0, (pv, pull)
        if drive > pull:  # the pull still grows, until it meets the falling drive
            time = lag * log1p((drive - pull) / (braking * lag))
            top, top_pull = self.after(time, pv, pull, drive, braking)
        slope = top_pull - leak * top
        ramp = reach / braking
        if slope <= 0 and time <= ramp:
            return None
        if time <= ramp:
            earliest = time
            time += lag + (log1p(leak * slope / braking) / leak if leak else slope / braking)
            for _ in range(8):  # Newton's method on slope·e^(leak·time), from a time that is too late
                top, top_pull = self.after(time, pv, pull, drive, braking)
                excess = top_pull - (drive - braking * time)
                correction = (top_pull - leak * top) * lag / excess if excess > 0 else 0.0
                if abs(correction) < 0.01 * time:
                    break
                time = max(time + correction, (3 * earliest + time) / 4)
            if time <= ramp:
                return top
        pv, pull = self.after(ramp, pv, pull, drive, braking)
        return self._peak_at_rest(pv, pull, drive - reach, horizon)

    def _peak_at_rest(self, pv: float, pull: float, drive: float, horizon: float) -> float:
        time = horizon
        if pull > drive:
            share = max(pull - self.leak * pv, 0.0) * self.fast_lag / (pull - drive)
            apart = 1 / self.fast_lag - self.leak
            if share * apart < 1:
                time = min(horizon, -log1p(-share * apart) / apart if apart else share)
        return max(pv, self.after(time, pv, pull, drive)[0])
