"""Size the wing of a small aircraft for least drag, and see what the drag depends on.

The model is the simple wing of Hoburg and Abbeel, "Geometric programming for aircraft design
optimization" (2014), in SI units.
"""

import math

import mmjax as mm

density = mm.Parameter("air density", 1.23, unit="kg/m^3")
viscosity = mm.Parameter("air viscosity", 1.78e-5, unit="kg/m/s")
fuselage_drag_area = mm.Parameter("fuselage drag area", 0.031, unit="m^2")
other_weight = mm.Parameter("weight without wing", 4940, unit="N")
takeoff_speed = mm.Parameter("takeoff speed", 22, unit="m/s")
max_lift = mm.Parameter("max lift coefficient", 1.5)
efficiency = mm.Parameter("span efficiency", 0.95)
load_factor = mm.Parameter("ultimate load factor", 3.8)
thickness = mm.Parameter("thickness ratio", 0.12)

aspect, area = mm.Variable("aspect ratio"), mm.Variable("wing area", unit="m^2")
speed, drag = mm.Variable("cruise speed", unit="m/s"), mm.Variable("drag", unit="N")
weight, wing_weight = mm.Variable("weight", unit="N"), mm.Variable("wing weight", unit="N")
lift_coefficient = mm.Variable("lift coefficient")

pressure = density * speed**2 / 2
reynolds = density * speed * (area / aspect) ** 0.5 / viscosity
skin_friction = 1.2 * 2.05 * 0.074 / reynolds**0.2
induced = lift_coefficient**2 / (math.pi * aspect * efficiency)
spar = 8.71e-5 * load_factor * aspect**1.5 * (other_weight * weight * area) ** 0.5 / thickness

wing = mm.Problem(
    drag,
    {
        "drag build-up": drag >= pressure * (fuselage_drag_area + area * (skin_friction + induced)),
        "level flight": weight <= pressure * area * lift_coefficient,
        "takeoff": weight <= density * takeoff_speed**2 / 2 * area * max_lift,
        "weight build-up": weight >= other_weight + wing_weight,
        "wing structure": wing_weight >= 45.24 * area + spar,
    },
)

if __name__ == "__main__":
    print(mm.solve(wing))
