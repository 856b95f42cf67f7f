"""The methods and benchmarks of Xu, Wong et al., as published but for their misprints."""
