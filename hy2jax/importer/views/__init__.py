"""The orbit from a file's views alone: the path in free fall that all their lines of sight meet.

A view is a place, with the incidence and the look azimuth at which it was seen. Its line of sight must meet the path,
which fixes the path's shape. The file's times then say when the spacecraft was where on it. The path is a spline in the
Earth-fixed frame, found by Gauss-Newton from three kinds of equation: the lines, the times, and gravity.
"""
