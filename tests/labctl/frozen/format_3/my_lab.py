"""A lab's own functions. Its one detector counts 1,000 photons a second for each milliwatt."""

values = {}


def set_power(milliwatts):
    values["pump_mw"] = milliwatts
    return milliwatts + 0.25


def set_temperature(celsius):
    values["temp_c"] = celsius


def set_cell(volts):
    values["cell"] = volts


def squeeze(volts):
    values["squeezer"] = volts


def turn_paddle(angle_deg):
    values["paddle"] = angle_deg


def count(seconds):
    return {1: round(1000 * values["pump_mw"] * seconds)}


def relock():
    values["locked"] = True


def switch_off(result):
    values["pump_mw"] = 0
