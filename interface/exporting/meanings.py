"""What a prediction's variables are, as attributes of the CF conventions."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from circopula.models.findings import warn
from circopula.reading.errors import quote
from circopula.reading.roles.conventions import SENSES

type Attributes = dict[str, object]

_UDUNITS = {"degrees": "degree", "radians": "radian", "hours": "hour"}
# The two parts of a standard name such as wind_to_direction.
_STANDARD_QUANTITIES = {
    "wind": "wind",
    "waves": "sea_surface_wave",
    "current": "sea_water_velocity",
}
_STANDARD_WAYS = {"from": "from", "towards": "to"}
# The long names of the variables that are values of the response, and of those that are scores.
_VALUE_NAMES = {
    "median": "predictive median of {label}",
    "lower": "lower end of the {interval} of {label}",
    "upper": "upper end of the {interval} of {label}",
    "draws": "predictive draws of {label}",
    "observed": "observed {label}",
}
_SCORE_NAMES = {
    "crps": "circular CRPS of the forecast",
    "persistence_crps": "circular CRPS of persistence",
}
_LENGTH_SPELLINGS = {
    "km": "km|kilomet(?:er|re)s?",
    "m": "m|met(?:er|re)s?",
    "cm": "cm",
    "mm": "mm",
    "ft": "ft|feet",
    "mile": "mi|miles?",
}


class Response(NamedTuple):
    """What was predicted.

    Attributes:
        unit_attributes: Those of its values and of the lengths of its intervals.
        angle_attributes: Those of its values alone, if they are angles.
        sense: How its angles are measured, in words that end a long name.
    """

    label: str
    unit_attributes: Attributes
    angle_attributes: Attributes
    sense: str = ""
    standard_name: str | None = None

    @classmethod
    def angle(cls, metadata: Mapping[str, object], label: str, is_only_angle: bool) -> "Response":
        """Describe an angle by a prediction's attributes. Their quantity is not that of several."""
        units = str(metadata.get("units"))
        convention = str(metadata.get("convention"))
        quantity = str(metadata.get("quantity"))
        is_on_map = units != "hours"

        words = []
        way = None
        if metadata.get("axial"):
            words.append("axial")
        elif is_on_map:
            way = _STANDARD_WAYS.get(str(metadata.get("direction")))
        if way:
            words.append(f"{way} direction")
        if is_on_map and convention in SENSES:
            words.append(SENSES[convention])
        sense = f" ({', '.join(words)})" if words else ""

        standard_name = None
        if way and is_only_angle and convention == "compass" and quantity in _STANDARD_QUANTITIES:
            standard_name = f"{_STANDARD_QUANTITIES[quantity]}_{way}_direction"
        attributes = {
            key: metadata[key] for key in ("convention", "direction") if metadata.get(key)
        }
        attributes["comment"] = "The arc runs from lower to upper in the sense of increasing angle."
        return cls(label, {"units": _UDUNITS.get(units, "1")}, attributes, sense, standard_name)

    @classmethod
    def linear(cls, label: str) -> "Response":
        return cls(label, {"units": "1", "comment": "In the unit of the source, not known."}, {})

    @classmethod
    def mixed(cls) -> "Response":
        comment = "Angles and linear variables together. Each also has variables of its own."
        return cls("each variable", {"units": "1", "comment": comment}, {})

    def attributes(self, name: str, prob: object) -> Attributes:
        """Return those of a prediction's variable `name`, whose intervals hold `prob`."""
        interval = f"{100 * prob:.6g}% interval" if isinstance(prob, float) else "interval"
        if name in _VALUE_NAMES:
            long_name = _VALUE_NAMES[name].format(label=self.label, interval=interval)
            attributes = self.unit_attributes | self.angle_attributes
            attributes["long_name"] = long_name + self.sense
            if name == "median":  # tools look a variable up by this, and need to find only one
                attributes["standard_name"] = self.standard_name
            return attributes
        if name == "arc_length":
            return {"long_name": f"length of the {interval} of {self.label}"} | self.unit_attributes
        if name in _SCORE_NAMES:
            return {"long_name": _SCORE_NAMES[name], "units": "1"}
        return {"long_name": name}


def geographic_attributes(lon: str, lat: str) -> dict[str, Attributes]:
    return {
        lon: {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
        lat: {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
    }


def planar_attributes(coords: Mapping[str, Mapping[str, object]]) -> dict[str, Attributes]:
    """Return the attributes of x and y by name, given those that they have.

    CF has no way to leave a length's unit open, so an unknown one is metres, with a warning.
    """
    described: dict[str, Attributes] = {}
    without_unit = []
    for axis, (name, attributes) in zip("XY", coords.items(), strict=True):
        unit = attributes.get("units") or _length_unit(str(attributes.get("long_name", name)))
        described[name] = {
            "standard_name": f"projection_{axis.lower()}_coordinate",
            "axis": axis,
            "units": unit or "m",
        }
        if not unit:
            described[name]["comment"] = "The source gave no unit; metres are assumed."
            without_unit.append(name)
    if without_unit:
        warn(
            f"NetCDF needs a unit for {' and '.join(map(quote, without_unit))}, and says metres. "
            'If that is wrong, end the column names in their unit before fitting, as in "x_km".'
        )
    return described


def _length_unit(name: str) -> str | None:
    """Return the unit that ends a name such as "x_km" or "Easting (m)"."""
    for unit, spellings in _LENGTH_SPELLINGS.items():
        if re.search(rf"[\s_.(\[](?:{spellings})[)\]]?\s*$", name, re.IGNORECASE):
            return unit
    return None
