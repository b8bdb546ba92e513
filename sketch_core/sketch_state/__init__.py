"""What a sketch holds, with the operations that work on checked arrays.

`Sketch` and `RangeSketch` check a user's arguments, and leave the rest to a state object. Other
modules of sketch_core reach that object through `base_sketch.state_of`, so the exported classes
need no public members beyond those meant for users.
"""
