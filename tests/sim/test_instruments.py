"""The instrument models, spoken to directly and through PyMeasure's drivers."""

import ast
from pathlib import Path

import numpy as np
import pytest
import pyvisa
from pymeasure.adapters import VISAAdapter
from pymeasure.instruments.agilent import AgilentB1500
from pymeasure.instruments.keysight import KeysightE3631A

import labrtn.sim
from labrtn.clock import sleep
from tests.benches import PMOS, powered, rig


def connect(parts, name):
    address = getattr(parts.bench.settings, name).address
    return parts.manager.open_resource(address, read_termination="\r\n" if name == "analyzer" else "\n")


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("*CLS", 100),
        ("DV 3,0,1V", 102),
        ("DV 3,0", 103),
        ("CN 3;MT 0,0.01,100002", 120),
        ("AIT 0,1,-4", 120),
        ("AIT 0,1,2.5", 120),
        ("AIT 1,3", 120),
        ("CN 11", 121),
        ("MM 10", 122),
        ("RI 3,-8", 124),
        ("CN 3;DV 3,-20,1", 124),
        ("CN 3;WV 3,2,0,-1,1,11", 130),
        ("CN 3;" * 52, 150),
        ("CN 1", 153),
        ("DV 3,0,1", 200),
        ("DZ 3", 200),
        ("CN 3;DV 3,0,50,0.001", 202),
        ("CN 3;RZ 3", 205),
        ("CN 3;DV 3,0,1,0", 212),
        ("CN 3;DV 3,0,30,0.1", 212),
        ("XE", 214),
        ("CN 3;MM 2,3;XE", 220),
        ("CN 3;MM 10,3;ML 2;MT 0,0.001,10;XE", 120),
        ("CN 3,4;MM 10,3,4;MT 0,0.01,50001;XE", 120),
        ("cn3 ; dv3, 0, 0", 0),
    ],
)
def test_the_analyzer_refuses_with_the_real_codes(tmp_path, line, code):
    with rig(tmp_path) as parts:
        analyzer = connect(parts, "analyzer")
        analyzer.write(line)
        assert int(analyzer.query("ERRX?").split(",")[0]) == code
        assert analyzer.query("ERRX?") == '+0,"No Error."'


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("VOLTS 1", -113),
        ("APPL P6V,6.2", -222),
        ("APPL N25V,5", -222),
        ("APPL P5V,1", -224),
        ("VOLT", -109),
        ("VOLT high", -104),
        ("OUTP 1, (@1)", -108),
        ("SYST:REM", 514),
        ("instrument:nselect 3;:source:voltage:level -1", 0),
    ],
)
def test_the_supply_refuses_with_the_real_codes(tmp_path, line, code):
    with rig(tmp_path) as parts:
        supply = connect(parts, "supply")
        supply.write(line)
        assert int(supply.query("SYST:ERR?").split(",")[0]) == code


@pytest.mark.parametrize(("line", "code"), [("*CLS", 100), ("CN 3;" * 52, 150)], ids=["unknown", "too long"])
def test_the_analyzer_keeps_thirty_errors_of_any_kind(tmp_path, line, code):
    with rig(tmp_path) as parts:
        analyzer = connect(parts, "analyzer")
        for _ in range(35):
            analyzer.write(line)
        assert [int(analyzer.query("ERRX? 1")) for _ in range(31)] == [code] * 30 + [0]


def test_a_bad_query_gets_no_reply_and_costs_its_time_out(tmp_path):
    with rig(tmp_path) as parts:
        analyzer = connect(parts, "analyzer")
        analyzer.timeout = 5000
        with pytest.raises(pyvisa.VisaIOError, match="TMO"):
            analyzer.query("SYST:ERR?")
        assert parts.clock.now() == pytest.approx(5, abs=0.01)


def test_commands_wait_behind_a_run_and_block_its_abort(tmp_path):
    with rig(tmp_path) as parts:
        analyzer = connect(parts, "analyzer")
        analyzer.timeout = 60_000
        analyzer.write("CN 3;MM 10,3;MT 0,0.01,1000;XE")
        sleep(parts.clock, 1)
        analyzer.write("AB")
        assert int(analyzer.query("NUB?")) == pytest.approx(100, abs=2)
        for command in ("BC", "XE", "*OPC?", "AB"):
            analyzer.write(command)
        assert not analyzer.read_stb() & 16
        assert analyzer.read() == "1"
        assert parts.clock.now() > 11
        assert analyzer.query("NUB?") == "1000"


def test_a_busy_channel_skips_samples_and_the_run_lasts_longer(tmp_path):
    with rig(tmp_path) as parts:
        analyzer = connect(parts, "analyzer")
        analyzer.write("FMT 1,1")
        analyzer.write("CN 3;AIT 0,2,1;MM 10,3;MT 0,0.01,4;XE")  # one mains cycle is 20 ms
        assert [float(item[3:]) for item in analyzer.read().split(",")[::2]] == [1, 4, 7, 10]


def pymeasure_adapter(parts, name):
    address = getattr(parts.bench.settings, name).address
    ends = "\r\n" if name == "analyzer" else "\n"
    return VISAAdapter(
        address, parts.manager.visalib, read_termination=ends, write_termination=ends, timeout=20_000
    )


def test_pymeasure_drives_the_supply(tmp_path):
    with rig(tmp_path) as parts:
        supply = KeysightE3631A(pymeasure_adapter(parts, "supply"))
        supply.reset()
        supply.output_enabled = True
        for channel, volts in ((supply.ch_2, 3.3), (supply.ch_1, 1.2)):
            channel.current_limit = 0.05
            channel.voltage_setpoint = volts
        assert "E3631A" in supply.id
        assert (supply.ch_1.voltage, supply.ch_2.voltage, supply.ch_1.current_limit) == (1.2, 3.3, 0.05)
        assert supply.check_errors() == []
        assert parts.world.chip.powered


@pytest.mark.parametrize("data_format", [1, 11, 21])
def test_pymeasure_drives_a_spot_a_sweep_and_a_sampling_run(tmp_path, data_format):
    with powered(tmp_path, population__pmos=[]) as parts:
        parts.bench.switch(PMOS, "measure")
        parts.bench.meters.force({"measure_gate": -0.6, "measure_drain": -0.1})
        ours, _ = parts.bench.meters.spot("measure_drain")
        expected = pytest.approx(ours, rel=0.03)  # the noise of one reading is 0.3%

        b1500 = AgilentB1500(pymeasure_adapter(parts, "analyzer"))
        b1500.reset()
        b1500.initialize_all_smus()
        b1500.data_format(data_format, mode=1)
        gate, drain = b1500.smu3, b1500.smu4
        for smu, volts in ((gate, -0.6), (drain, -0.1)):
            smu.enable()
            smu.force("Voltage", "Auto Ranging", volts, 1e-3)
        drain.adc_type = "HSADC"
        b1500.adc_setup("HSADC", "MANUAL", 25)

        b1500.meas_mode("SPOT", drain)
        b1500.send_trigger()
        assert b1500.read_channels(1)[0][3] == expected
        b1500.clear_buffer()

        b1500.meas_mode("STAIRCASE_SWEEP", drain)
        b1500.sweep_timing(0, 0.01)
        b1500.sweep_auto_abort(False, post="START")
        gate.staircase_sweep_source("Voltage", "LINEAR_SINGLE", "Auto Ranging", 0, -1.2, 13, 1e-3)
        b1500.send_trigger()
        b1500.check_idle()
        sweep = [b1500.read_channels(2) for _ in range(13)]
        assert [point[1][3] for point in sweep] == pytest.approx(np.linspace(0, -1.2, 13))
        assert sweep[6][0][3] == expected
        b1500.clear_buffer()

        b1500.meas_mode("SAMPLING", drain)
        b1500.time_stamp = True
        b1500.sampling_mode = "LINEAR"
        b1500.sampling_timing(0, 0.005, 50)
        b1500.sampling_auto_abort(False, post="BASE")
        drain.meas_range_current = "10 uA range fixed"
        gate.sampling_source("Voltage", "Auto Ranging", 0, -0.6, 1e-3)
        b1500.clear_timer()
        b1500.send_trigger()
        index, times, currents = np.array([[item[3] for item in b1500.read_channels(3)] for _ in range(50)]).T
        assert index.tolist() == list(range(1, 51))
        assert np.diff(times) == pytest.approx(0.005, abs=1e-5)
        assert currents.mean() == expected
        assert parts.world.chip.sources["measure_gate"].volts == 0


@pytest.mark.parametrize("loses", [True, False])
def test_a_time_out_bounds_the_whole_read(tmp_path, loses):
    with rig(tmp_path, hardware={"transfer": 1e3, "timeout_loses_bytes": loses}) as parts:
        analyzer = connect(parts, "analyzer")
        analyzer.write("CN 3;MM 10,3;MT 0,0.002,100;XE")  # 1,601 bytes
        sleep(parts.clock, 1)
        analyzer.timeout = 1000
        with pytest.raises(pyvisa.VisaIOError, match="TMO"):
            analyzer.read()
        assert len(analyzer.read_raw()) == pytest.approx(601 if loses else 1601, abs=1)


def test_streamed_data_come_as_they_are_measured(tmp_path):
    with rig(tmp_path, hardware__streams=True) as parts:
        analyzer = connect(parts, "analyzer")
        analyzer.write("CN 3;MM 10,3;MT 0,0.1,10;XE")
        first = analyzer.read_bytes(31)
        assert parts.clock.now() == pytest.approx(0.1, abs=0.01)
        assert len((first.decode() + analyzer.read()).split(",")) == 10


# The drivers, and the modules that hold the instruments' limits for them.
SHARED = (
    "labrtn.drivers",
    "labrtn.config.array",
    "labrtn.config.bench",
    "labrtn.config.chip",
    "labrtn.core.acquisition",
    "labrtn.core.device",
    "labrtn.core.readings",
    "labrtn.core.waveform",
)


def test_the_simulator_takes_only_the_schemas_of_files_from_the_drivers():
    taken = {
        (node.module, name.name)
        for file in Path(labrtn.sim.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(SHARED)
        for name in node.names
    }
    assert {name for _, name in taken} == {"Array", "BenchFile", "Device", "Rings"}
