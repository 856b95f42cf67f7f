"""The methods behind `solve`. Each is one module and one entry in `registry`."""
