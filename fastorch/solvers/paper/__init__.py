"""The methods and benchmarks of Xu, Wong et al., as published except for their misprints."""
