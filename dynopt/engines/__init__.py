"""The driver, and the steppers that it runs systems on."""
