"""PyMeasure's and QCoDeS's drivers, which have met real hardware, against the 2600B model."""

import numpy as np
import pytest

from labrtn.config import builtin
from labrtn.engine.connection.setup import load_simulator
from labrtn.sim.server import serving
from labrtn.testing import ChipRecord


@pytest.fixture
def address(tmp_path):
    settings = load_simulator(builtin.ROOT / "sim/probe-keithley.yaml").model_copy(
        update={"record_samples": True}
    )
    with serving(settings, 0, tmp_path) as served:
        yield served["analyzer"]["address"]


def true_currents(folder):
    return [current for entry in ChipRecord(folder).events("samples") for current in entry["current"]]


@pytest.mark.filterwarnings("ignore:It is not known whether this device support SCPI")
def test_pymeasure_sources_measures_and_shuts_down(address, tmp_path, monkeypatch):
    from pymeasure.instruments.keithley import Keithley2600

    meter = Keithley2600(
        address, visa_library="@py", read_termination="\n", write_termination="\n", timeout=30_000
    )
    gate, drain = meter.ChB, meter.ChA
    for channel, volts in ((gate, -0.6), (drain, -0.1)):
        channel.apply_voltage(compliance_current=1e-3)
        channel.source_voltage, channel.source_output = volts, "ON"
    drain.measure_current(nplc=0.1)
    assert drain.current == pytest.approx(true_currents(tmp_path)[-1], rel=1e-3)
    assert (drain.voltage, drain.source_mode, drain.ask("measure.nplc")) == (-0.1, "voltage", 0.1)
    drain.write("source.levle=1")
    assert [meter.next_error[0] for _ in range(2)] == [-286, 0]
    monkeypatch.setattr("pymeasure.instruments.keithley.keithley2600.time", type("Time", (), {"sleep": bool}))
    for channel in (drain, gate):
        channel.shutdown()
    assert (gate.source_output, meter.next_error[0]) == ("OFF", 0)
    meter.adapter.close()
    ChipRecord(tmp_path).assert_all_off()


def test_qcodes_takes_a_spot_a_time_trace_and_a_sweep(address, tmp_path):
    from qcodes.dataset import LinSweep
    from qcodes.instrument_drivers.Keithley import Keithley2636B

    meter = Keithley2636B("keithley", address, visalib="@py", device_clear=False, timeout=30)
    try:
        meter.reset()
        gate, drain = meter.smub, meter.smua
        for channel, volts in ((gate, -0.6), (drain, -0.1)):
            channel.limiti(1e-3)
            channel.sourcerange_v(2)
            channel.volt(volts)
            channel.output("on")
        drain.nplc(0.05)
        assert drain.curr() == pytest.approx(true_currents(tmp_path)[-1], rel=1e-3)
        assert drain.curr.measurement_status.name == "NORMAL"
        drain.timetrace_npts(50)
        drain.timetrace_dt(2e-3)
        assert drain.timetrace() == pytest.approx(true_currents(tmp_path)[-50:], rel=1e-3)
        drain.setup_fastsweep(LinSweep(drain.volt, -0.05, -0.5, 10), mode="IV")
        swept = drain.fastsweep()
        assert swept == pytest.approx(true_currents(tmp_path)[-10:], rel=1e-3)
        assert np.abs(swept[-1]) > np.abs(swept[0])
        assert float(meter.ask("errorqueue.count")) == 0
    finally:
        meter.close()


@pytest.fixture
def ask(simulated_bench):
    bench = simulated_bench()
    resource = bench.connect().bus.manager.open_resource(
        "GPIB0::26::INSTR", read_termination="\n", timeout=1e7
    )

    def ask(script, question):
        resource.write(script)
        return resource.query(question)

    return ask


@pytest.mark.parametrize(
    ("script", "code"),
    [
        (":OUTP ON", -285),
        ("smuc.source.levelv = 1", -286),
        ("os.exit()", -286),
        ("while true do end", -286),
        ("smua.measure.interval = 2", -222),
        ("smua.source.rangev = 2 smua.source.levelv = 2.5", 5005),
        ("smua.measure.i(smua.nvbuffer1) smua.nvbuffer1.collecttimestamps = 1", 5019),
        ("smua.measure.count = 99 smua.measure.overlappedi(smua.nvbuffer1) smua.measure.nplc = 2", 5042),
    ],
)
def test_the_model_refuses_what_the_instrument_would(ask, script, code):
    assert float(ask(script, "print(errorqueue.next())").split("\t")[0]) == code


def test_autozero_and_a_slow_reading_break_the_spacing_and_long_stamps_wrap(ask):
    def steps(settings, count=60):
        script = (
            f"reset() format.asciiprecision = 12 b = smua.nvbuffer1 b.clear() "
            f"b.collecttimestamps = 1 m = smua.measure m.count = {count} {settings} m.i(b)"
        )
        return np.diff(np.array(ask(script, "printbuffer(1, b.n, b.timestamps)").split(", "), float))

    assert steps("m.autozero = 1 m.interval = 0.05") == pytest.approx([0.05] * 59, abs=2e-6)
    assert steps("m.interval = 0.05").max() > 0.06
    assert steps("m.autozero = 1 m.interval = 0.01").min() > 0.02
    assert steps("m.autozero = 1 m.interval = 1", 4400).min() < -4000
