"""The schema of a simulator file, which says which bench is simulated and how it behaves."""

from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from labrtn.config.models import AnyCase, ConfigError, choices
from labrtn.sim.faults import Fault
from labrtn.sim.hardware import Hardware, Keithley, Wgfmu
from labrtn.sim.physics.settings import PhysicsSettings

ModelName = Literal[
    "b1500a",
    "b1530a",
    "keithley2600",
    "keithley2400",
    "keithley2450",
    "t2500",
    "t2420",
    "thermostream",
    "none",
]


class SimulatorFile(PhysicsSettings):
    """A simulated bench: its devices, the behaviour of its instruments, and any faults."""

    hardware: Hardware = Hardware()
    keithley: Keithley = Keithley()
    wgfmu: Wgfmu = Wgfmu()
    models: dict[str, Annotated[ModelName, AnyCase]] = Field(default_factory=dict)
    """For each instrument that a plug-in drives: the model that answers at its address, or `none`."""
    faults: tuple[Fault, ...] = ()

    def model_of(self, name: str) -> str | None:
        """Return the name of the model that answers for one of the bench's instruments, or None."""
        section = self.bench.sections[name]
        maker, _, pymeasure_class = str(getattr(section, "driver", "")).lower().partition(".")
        built_in = {
            "b1500a": "b1500a",
            "b1530a": "b1530a",
            "keithley2600": "keithley2600",
            "thermonics": getattr(section, "dialect", None),
            "manual": "none",
            "pymeasure": "thermostream" if maker == "temptronic" else pymeasure_class,
        }
        model = self.models.get(name) or built_in.get(section.model)
        return model if model in get_args(ModelName) else None

    @model_validator(mode="after")
    def _every_instrument_has_a_model(self) -> Self:
        names = list(self.bench.sections)
        if self.bench.supply:
            names.append("supply")
        for name in self.models.keys() - self.bench.sections.keys():
            raise ConfigError(
                ("models", name), f"the bench has no such instrument; {choices(name, self.bench.sections)}"
            )
        for name in self.bench.sections:
            if self.model_of(name) is None:
                raise ConfigError(
                    ("models",),
                    f"say what answers for {name}, as in `models: {{{name}: keithley2400}}`. "
                    "With `none`, it is not simulated, and a driver without VISA reaches the real instrument",
                )
        for index, fault in enumerate(self.faults):
            if "instrument" in fault.model_fields_set and fault.instrument not in (*names, "analyzer"):
                raise ConfigError(("faults", index, "instrument"), choices(fault.instrument, names))
        return self
