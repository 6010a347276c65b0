"""Every root of n equations in a box, with a proof."""
