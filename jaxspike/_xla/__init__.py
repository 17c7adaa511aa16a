"""What XLA needs to run the window form well. There is no neuroscience here.

A CPU is fastest with scalar loops and real branches, compiled into one function. An accelerator is
fastest with wide operations and few turns of a loop. These modules let one program do both.
"""
