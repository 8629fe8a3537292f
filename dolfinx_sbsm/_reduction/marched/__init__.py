"""From spatial modes to the reduced model that marches each sample, and to its outputs."""
