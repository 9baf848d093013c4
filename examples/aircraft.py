"""A pitch damper behind an actuator with magnitude and rate limits: how large a gust is safe?

Angles are in degrees. Usage: python examples/aircraft.py
"""

import iqcctrl as iqc


def model(delay=0.05):
    stiffness = iqc.parameter("M_alpha", -4, percent=30)
    damping = iqc.parameter("M_q", -1.4, bounds=(-1.8, -1))
    power = iqc.parameter("M_delta", -8, percent=20)
    airframe = iqc.ss(
        [[-1.2, 1], [stiffness, damping]],
        [[-1.2, 0], [0, power]],
        [[0, 1], [0.3, 0.4]],
        0,
        inputs=["gust", "elevator"],
        outputs=["pitch_rate", "command"],
        states=["alpha", "q"],
    )
    limit = iqc.element("limit", iqc.saturation(25))
    actuator = iqc.rate_limiter(60, 20, states="delta") * limit
    if delay:
        actuator = actuator * iqc.element("delay", iqc.Delay(delay))
    actuator = iqc.ss(actuator, inputs="command", outputs="elevator")
    return iqc.interconnect([airframe, actuator], inputs="gust", outputs="pitch_rate")


def main(gust=20.0, delay=0.05, tol=1e-2):
    result = iqc.peak_gain(model(delay), up_to=gust, tol=tol)
    print(result)
    if result:
        print(f"Gusts of L2 norm up to {gust:g} °√s keep the pitch rate below", end=" ")
        print(f"{result.value * gust + 0.05:.1f} °/s")
    return result


if __name__ == "__main__":
    main()
