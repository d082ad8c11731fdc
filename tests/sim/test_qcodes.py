"""QCoDeS's B1500 driver, which has met real hardware, against the served bench."""

import numpy as np
import pytest

from labrtn.clock import RealClock
from labrtn.engine.connection.setup import Setup
from labrtn.sim.server import serving
from tests.benches import PMOS, simulator, write_yaml


def test_qcodes_connects_and_takes_a_spot_a_sweep_and_a_sampling_run(tmp_path):
    from qcodes.instrument_drivers.Keysight.keysightb1500 import KeysightB1500, constants

    with serving(simulator(population__pmos=[], hardware__line_write=0), 0, tmp_path) as served:
        with Setup.choose(write_yaml(tmp_path / "bench.yaml", served), False).connect(RealClock(0)) as bench:
            bench.identify()
            bench.power_up()
            bench.switch(PMOS, "measure")
            bench.meters.force({"measure_gate": -0.6, "measure_drain": -0.1})
            ours, _ = bench.meters.spot("measure_drain")
        expected = pytest.approx(ours, rel=0.1)  # the noise of a reading of 80 us is 2%

        b1500 = KeysightB1500(
            "b1500", served["analyzer"]["address"], visalib="@py", device_clear=False, timeout=30
        )
        try:
            b1500.reset()
            gate, drain = b1500.smu3, b1500.smu4
            assert not gate.is_enabled()
            for smu, volts in ((gate, -0.6), (drain, -0.1)):
                smu.enable_outputs()
                smu.source_config(constants.VOutputRange.AUTO, 1e-3)
                smu.i_measure_range_config(constants.IMeasRange.AUTO)
                smu.clear_timer_count()
                smu.voltage(volts)
            assert (gate.is_enabled(), drain.is_enabled(), b1500.smu1.is_enabled()) == (True, True, False)
            assert (drain.current(), drain.voltage()) == (expected, -0.1)

            drain.source_config(constants.IOutputRange.AUTO, 1.0)
            drain.current(ours / 2)
            half = drain.voltage()
            drain.source_config(constants.VOutputRange.AUTO, 1e-3)
            drain.voltage(half)
            assert 2 * drain.current() == expected
            drain.voltage(-0.1)

            gate.setup_staircase_sweep(0, -1.2, 13, i_comp=1e-3, i_meas_range=constants.IMeasRange.AUTO)
            b1500.set_measurement_mode(constants.MM.Mode.STAIRCASE_SWEEP, [*gate.channels, *drain.channels])
            assert (5, constants.IMeasRange.AUTO) in gate.current_measurement_range()
            assert (5, constants.CMM.Mode.COMPLIANCE_SIDE) in gate.measurement_operation_mode()
            _, currents = b1500.run_iv_staircase_sweep()
            assert b1500.run_iv_staircase_sweep.setpoints[0][0] == pytest.approx(np.linspace(0, -1.2, 13))
            assert currents[6] == expected

            gate.voltage(-0.6)
            b1500.use_manual_mode_for_high_speed_adc(25)
            drain.timing_parameters(0, 0.005, 40)
            drain.measurement_mode(constants.MM.Mode.SAMPLING)
            samples = drain.sampling_measurement_trace()
            assert (len(samples), samples.mean()) == (40, pytest.approx(ours, rel=0.03))
        finally:
            b1500.close()
