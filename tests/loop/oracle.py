"""What must hold in each scan of `machine.py`. It knows the plant and the faults, and nothing of the loop's inside."""

import math

from steadyloop.terms.driver import Fault

SAFE, TRACKED, RATE, LEAST, NOISE = 10.0, 70.0, 20.0, 2.0, 0.01


class Oracle:
    def __init__(self, machine):
        self.machine, self.config = machine, machine.loop_config
        self.period, self.fault_after = self.config.period, self.config.fault_time
        # An output of coarse counts cannot be tried by a hair, and a relay's release shows only when it switches.
        output = self.config.output
        self.recovery = 30 / self.period if output.pulse else 6 + 2 / self.period if output.count else 3
        self.law = Law(machine)
        self.states, self.readings = set(), []
        self.since = {}  # when each trouble began
        self.entry = None  # where the operator has left the output
        self.moved = False  # whether the PLC may have moved it since
        self.true_readings = self.frozen_scans = 0

    # What the machine has done

    def started(self):
        self.since.clear()
        self.blind_total, self.clean, self.since_start = 0.0, 0, 0
        self.sent, self.shown, self.switched_at = [self.machine.hand.output], [], None
        self.true_readings = self.turns = 0
        self.law.forget()

    def stopped(self, sample, before, *, hold):
        hand = self.machine.hand
        self.states.add(sample.state)
        assert sample.state == "stopped"
        if hand.write_fault or hand.held or not self.clean:
            return
        if self.machine.pulsed or not hold:
            assert hand.output == self.config.output.safe
        elif hand.sample.state != "test":
            assert hand.output == before

    def reloaded(self, *, new_output):
        self.law.retuned()
        if new_output:
            self.since.clear()
            self.clean, self.since_start, self.switched_at = 0, 0, None
            self.law.forget()

    def plc_acted(self):
        self.since.pop("held", None)
        self.moved = True
        self.law.forget()

    def device_restarted(self):
        self.plc_acted()
        self.sent += [] if self.machine.pulsed else [0]

    def commanded(self, action, value):
        self.since.pop("held", None)  # a new entry has to be seen to fail
        if action == "set_law":
            self.law.retuned()
        elif action == "set_output":
            self.entry, self.moved = value, self.clean < self.recovery
        elif action in ("set_mode", "start_bump_test"):
            self.entry = None

    # A scan

    def before_scan(self):
        hand = self.machine.hand
        self.replies, self.mode = len(hand.replies), self.machine.loop.mode
        self.before, self.last, hand.writes = hand.output, hand.sample, []

    def check(self, sample, missed):
        self.states.add(sample.state)
        self.keep_time(sample, missed)
        self.check_state(sample)
        self.check_alarms(sample)
        if self.machine.pulsed:
            self.check_relay(sample)
        else:
            self.check_writes(sample)
            self.check_output(sample)
        self.law.check(sample, missed, path_is_open=not self.path_trouble, true=self.true_readings > 0)

    def keep_time(self, sample, missed):
        machine, hand = self.machine, self.machine.hand
        fault, remote = machine.pv_fault, hand.signals["remote_setpoint"]
        self.blind = isinstance(fault, Fault) if self.config.pv.backup else fault is not None
        no_remote = isinstance(remote, Fault) or math.isnan(remote)
        self.no_ratio = no_remote and self.mode == "cascade" and machine.kind[3] == "ratio"
        self.true_readings = 0 if (fault, machine.wild, machine.frozen) != (None,) * 3 else self.true_readings + 1
        self.readings = [*self.readings[-2:], sample.pv]
        if self.true_readings > 2 and None not in self.readings:  # its noise shows only where it turns back
            self.turns += self.readings[1] in (min(self.readings), max(self.readings))
        self.frozen_scans = 0 if machine.frozen is None or machine.wild is not None else self.frozen_scans + 1
        self.blind_total += (sample.pv is None or self.no_ratio) * self.period * (1 + missed)
        troubles = {"blind": self.blind, "no ratio": self.no_ratio, "held": hand.held, "path": hand.write_fault}
        for name, there in troubles.items():
            self.since.setdefault(name, hand.now) if there else self.since.pop(name, None)
        self.path_trouble = hand.write_fault or hand.held or self.replies != len(hand.replies)
        self.clean = (
            0 if self.path_trouble or sample.pv is None or self.true_readings < 4 or no_remote else self.clean + 1
        )
        self.since_start += 1
        if missed or hand.write_fault:  # which were no chance to see it
            self.since.pop("held", None)
        if sample.mode != "manual" or sample.state in ("track", "safe"):
            self.entry = None

    def lasted(self, trouble, time=None):
        return self.machine.hand.now - self.since.get(trouble, math.inf) >= (time or self.fault_after) - 1e-6

    def check_state(self, sample):
        hand, state, mode = self.machine.hand, sample.state, self.mode
        if hand.signals["track.when"]:
            possible = {"track"}
        elif mode != "manual" and (self.lasted("blind") or self.lasted("no ratio")):
            possible = {"safe"}
        else:
            usual = {"manual"} if mode == "manual" else {"hold"} if sample.pv is None else {"control"}
            if self.config.guard and usual == {"control"}:
                usual.add("guard")
            possible = {"follow"} if self.lasted("path", self.period) and self.since_start > 1 else {"test", *usual}
            if self.clean < self.recovery or sample.mode != mode:
                possible |= {"follow"}
            if (sample.pv is None or self.no_ratio) and self.blind_total >= self.fault_after:
                possible |= {"safe"}
        assert state in possible, sample
        assert sample.pv is None or not self.blind, sample
        assert sample.pv is not None or self.true_readings < 3 or not 0 < self.machine.tank.level < 100, sample
        assert sample.status != "ok" or self.frozen_scans < 240, sample
        assert (sample.status == "ok") == (not sample.causes)
        assert sample.status != "ok" or state == ("manual" if sample.mode == "manual" else "control")
        troubles = {cause.kind for cause in sample.causes} - {"track", "test", "guard", "guard_failing"}
        assert self.clean < self.recovery or troubles <= ({"displaced"} if self.moved else set()), sample

    def check_alarms(self, sample):
        active = {alarm.name: alarm.priority for alarm in self.machine.alarms.of("level") if alarm.active}
        assert "high" in active.values() or (sample.state != "safe" and sample.mode == self.mode), sample
        assert "bad_pv" in active or not self.lasted("blind")
        assert "bad_output" in active or not self.lasted("path", self.fault_after + 2 * self.period), sample
        # Unless the output is on its way there, it is where the operator left it, or an alarm says that it is not.
        settled = self.entry is not None and self.clean > self.recovery + 1 / self.period and self.last
        if settled and sample.output == self.last.output and sample.state == "manual":
            assert abs(sample.output - self.entry) <= 1 or "output_moved" in active, sample

    def check_writes(self, sample):
        hand = self.machine.hand
        for value in hand.writes:
            assert 0 <= value <= 100
            if self.config.output.max_rate and sample.state not in ("safe", "track") and value != SAFE:
                assert min(abs(value - start) for start in (self.before, *self.sent[-2:])) <= RATE * self.period + 0.01
            self.sent.append(value)
        if hand.held and not hand.writes:
            self.sent[:] = [*self.sent[-1:], self.before]

    def check_relay(self, sample):
        hand = self.machine.hand
        assert set(hand.writes) <= {0, 1}
        if sample.state == "safe" and self.output_is_free(sample):
            assert hand.output == 0, sample
        # The PLC's own switching keeps no least times, and a wrong read of a coil can look just like it.
        if hand.held or self.before != self.sent[-1] or self.replies != len(hand.replies):
            self.switched_at = None
        elif hand.output != self.before:
            rested = self.switched_at is None or hand.now - self.switched_at >= LEAST - 1e-6
            assert sample.state == "safe" or rested, sample
            self.switched_at = hand.now
        self.sent += hand.writes

    def check_output(self, sample):
        hand, state, last = self.machine.hand, sample.state, self.last
        self.shown += [] if sample.output is None else [sample.output]
        entry = self.machine.loop.operating.manual_output
        standing = (
            last and last.state == state and last.output is not None and not hand.write_fault and self.since_start > 1
        )
        if standing and (state == "hold" or (state == "manual" and entry in (None, last.output))):
            assert all(abs(value - last.output) <= 0.51 for value in hand.writes), sample
        if state in ("safe", "track") and self.output_is_free(sample):
            assert hand.output == (SAFE if state == "safe" else TRACKED), sample
        near = 1.1 + self.config.output.count
        if self.lasted("held", max(3, 3 * self.period)) and self.since_start > 30 and not hand.write_fault:
            seen = min(self.shown[-20:]) - near <= hand.output <= max(self.shown[-20:]) + near
            assert seen or state in ("safe", "track"), sample
        if self.clean > self.recovery:
            assert abs(sample.output - hand.output) <= near, sample

    def output_is_free(self, sample):
        return not self.path_trouble and not any(
            each.point == "output" and each.kind != "trip" for each in sample.causes
        )


class Law:
    """The output must be what P and I make of the true PV, since somebody else last had it.

    What the process did while the loop was open or limited may be left out. Nothing else may: a wrong reading, a failed
    write or a retune must leave nothing behind.
    """

    def __init__(self, machine):
        self.machine, self.period, self.point = machine, machine.period, machine.loop_config.output
        self.level = self.setpoint = self.output = None
        self.blind = self.steady = self.wrong = 0
        self.helped = False  # whether an auxiliary has had a reason to leave its rest
        self.forget()

    def forget(self):
        self.expected, self.slack, self.calm = None, 0.0, 0

    def retuned(self):
        self.calm = min(self.calm, -max(round(2 / self.period), 3))

    def check(self, sample, missed, *, path_is_open, true):
        level, law, hand = self.machine.tank.level, self.machine.loop.regulator.law, self.machine.hand
        low, high = self.point.control_range
        change, time = level - (self.level or level), self.period * (1 + missed)
        setpoint = sample.setpoint or level
        proportional = law.kp * (law.setpoint_weight * (setpoint - (self.setpoint or setpoint)) - change)
        integral = law.ki * time * (setpoint - level)
        before, self.output = self.output, self.output if sample.output is None else sample.output
        move = abs(self.output - before) if before is not None else 0.0
        self.level, self.setpoint = level, setpoint
        self.check_no_kick(sample, law, integral, true)

        self.helped |= any(sample.auxiliary) and (self.expected is None or self.expected + self.slack > 90)
        self.wrong = 0 if true or sample.pv is None else self.wrong + 1
        others = sample.state not in ("control", "hold", "follow") or sample.mode == "manual"
        if others or self.expected is None or hand.held:
            known = sample.output is not None and (path_is_open or others) and not hand.held
            known = known and not any(cause.point == "output" and cause.kind != "trip" for cause in sample.causes)
            self.forget()
            self.expected = (
                min(max(sample.output, low), high)
                if known and (self.wrong < 2 if others else self.machine.oracle.clean > 12)
                else None
            )
            self.slack = 2 * abs(proportional)
            return
        limited = not low + 1 < self.output < high - 1 or move >= (self.point.max_rate or math.inf) * self.period - 1e-6
        plain = true and path_is_open and sample.status == "ok" and not limited and not missed
        self.expected += proportional + integral
        self.calm = self.calm + 1 if plain or self.calm < 0 else 0
        if self.calm <= 2:
            wrong = abs(sample.pv - level) if sample.pv is not None else 0.0
            fading = abs(law.ki / law.kp) * time * (abs(self.expected - self.output) + abs(law.kp) * wrong)
            self.slack += abs(proportional) * 2 + abs(integral) + abs(law.ki) * time * wrong + fading
            self.slack += abs(law.kp) * NOISE * (self.calm > 0)
        ahead = abs(law.kp) * (2 * (law.model is not None) + law.pv_filter) + abs(
            law.kd
        )  # s of the PV's slope, which is 0.5 at most
        noise = 6 * NOISE * (abs(law.kp) + abs(law.kd) / max(self.period, abs(law.kd / law.kp) / 10))
        if self.calm > 12:
            allowed = self.slack + noise + ahead * 0.5 + self.point.count + (self.point.min_move or 0)
            assert abs(self.output - self.expected) <= allowed, (self.expected, allowed, sample)
            if self.machine.loop_config.auxiliaries and not self.helped:
                assert max(sample.auxiliary) < 1, sample

    def check_no_kick(self, sample, law, integral, true):
        """After a long gap, P does not act on what it missed."""
        if sample.pv is None:
            self.blind += 1
            return
        if (
            self.blind * self.period > 3
            and self.steady > 45
            and true
            and sample.state == "control"
            and not self.point.pulse
        ):
            low, high = self.point.control_range
            oracle = self.machine.oracle
            if oracle.last and abs((oracle.last.output or 0) - oracle.before) < 1 and low <= oracle.before <= high:
                allowed = abs(integral) + abs(law.kp) * (6 * NOISE + 0.3 * self.period) + abs(law.kd) * 0.7
                move = abs(sample.output - oracle.before)
                assert move <= allowed + self.point.count + 2 * (self.point.min_move or 0), (allowed, sample)
        self.steady, self.blind = self.steady + 1 if true and not self.blind else 0, 0
