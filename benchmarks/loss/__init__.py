"""DDP's loss on a sliver of its bytes, in the simulator."""
