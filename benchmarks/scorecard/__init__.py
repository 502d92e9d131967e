"""The default beside the simple methods, on real error, added noise and the paper's simulations."""
