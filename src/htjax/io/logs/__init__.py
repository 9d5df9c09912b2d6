"""Recorded data, as loggers, serial ports, MATLAB and spreadsheets save it."""
