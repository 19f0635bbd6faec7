"""The methods, a file each: the settings that users pass, and the solver behind them."""
