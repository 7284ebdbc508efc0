"""What all optimizers are built from. stepper.py takes a step, and rule.py says how."""
