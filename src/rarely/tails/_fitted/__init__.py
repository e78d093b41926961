"""The default scheme for a tail: adaptive importance sampling in standard normal space.

A point is a column u of independent standard normals, and a hit is a point in the event.

    _search         the score as a search calls it, and scaled-sigma sampling
    _subset         subset simulation, to reach the event or to stand in for a mixture
    _design_points  the points of the event's boundary that are locally nearest the origin
    _regions        the regions that these find, each with a check sample of typical hits
    _mixture        the importance density: `_gaussian` and `_marginals` components, and a
                    defensive one
    _cross_entropy  the fit of that mixture to its own weighted hits
    _tuning         all of these in turn, and the choice of a scheme
    _large_losses   a further search, for a shortfall

The mixture has a normal or histograms for each region, and three densities for the whole event: a
normal, a normal bent round a sphere, and independent histograms. A broad normal keeps 3% as the
defensive component.

Two other schemes take over where they are cheaper. One is crude sampling, for an event that is not
rare enough to pay for a search. The other is subset simulation at frozen levels, for an event in
many dimensions that no mixture fits, such as the peak of a long vibration. There the hits that
descend from one first point count as one sample, so the error bar allows for the chains'
correlation.

The search's known weak spot is a corner, where many redundant members fail at once, which can take
many hundreds of calls for each input. With eight members and another way to fail in one score, a
budget of 500 to 2,000 mostly brings a warning, but now and then a value too low without one. So
does a budget of 3,000 for a corner of three beside a sum of 30 inputs. Without a budget, a corner
of 16 with a margin of its own is still too low in a few runs.
"""
