"""A lab's own functions. The light is unpolarized, so the counts do not depend on the angles."""

angles_deg = {}


def turn_compensator(angle_deg):
    angles_deg["compensator"] = angle_deg


def turn_qwp(angle_deg):
    angles_deg["qwp"] = angle_deg


def turn_polarizer(angle_deg):
    angles_deg["polarizer"] = angle_deg
    return angle_deg


def count(seconds):
    return {1: round(5000 * seconds)}
