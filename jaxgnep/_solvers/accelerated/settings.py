"""Every constant of the default solver. Those that depend on the dtype are in `Precision`.

None has a unit: moves are in the variables' lengths, and errors are relative to their terms.
"""

# Throughout
NEGLIGIBLE = 1e-3  # A smaller force, curvature or move than this decides nothing.
ROUNDING = 4  # A difference within so many `eps` of its terms is zero.
GROWTH = 4.0  # The factor by which a shift, a proximal term, a penalty or a restart's move grows.
PATIENCE = 12  # Newton or interior-point steps in which the error must halve.
LONG_PATIENCE = 40  # Likewise for the method of multipliers.

# Starts
PUSH = 0.1  # The move off a bound, or down from a saddle.
WIDENING = 3.0  # The factor by which later starts lie further out.

# The line search
TO_BOUNDARY = 0.99  # The part of the way to a bound that a step may go. More near a solution.
FIRST_REFERENCE = 3.0  # The merit that the first trial point may have. It halves at each step.
BACKTRACKS = 2  # Halvings for the sake of the merit function, after which a step is taken anyway.
REJECTIONS = 8  # Halvings for any reason, after which the method gives up.
LONG_MOVE = 10.0  # A move of twice this must lower the error, or it is cut to a tenth.
COLLAPSE = 1e-6  # A move that shrinks an objective's terms by this factor has left for a flat tail.

# Inertia correction
RADIUS = 0.3  # The longest move of a player whose model is not convex.
FIRST_SHIFT = 1e-4  # The first multiple of the identity that is tried.

# Newton's method
SMOOTHING = 0.3  # Times the mean square of the residual, or the cube of its norm if that is less.
NEWTON_REGULARISATION = 1e-4  # Times the error, which keeps the quadratic rate.
POOR_STEP = 0.7  # A step that leaves more than this part of the error is a poor one.
POOR_STEPS = 4  # So many end the method, unless the error falls tenfold in between.

# The interior-point method
DEPTH = 0.5  # The first distances to the bounds.
FIRST_BARRIER = 3.0  # In costs. Too high costs a step, and too low costs many.
LEAST_BARRIER_FACTOR = 0.02  # On those two, for a start beside an obstacle.
SHORT_STEP = 0.3  # A shorter one raises the proximal term, if its direction is a length or more.
BARRIER_LAG = 0.1  # The barrier parameter is at least this part of the dual infeasibility.
CORRECTORS = 4  # Gondzio's, after Mehrotra's.
ASPIRATION = 0.3  # By how much each of them aims to lengthen the step.
CENTRALITY = 10.0  # They bring each product to within this factor of its target.

# The method of multipliers
GOOD_MODEL = 0.3  # A step that leaves less of its subproblem's merit shrinks the proximal term.
POOR_MODEL = 0.5  # One that leaves more raises it.
MOST_PROXIMAL = 1e5  # A larger one ends the method.
SOFTNESS = 100.0  # The first penalty on an obstacle, and the most that a step adds to a multiplier.
LEAST_DECREASE = 1e-8  # A squared violation that falls by a smaller part than this has settled.

# Obstacles
CROSSING = 0.05  # A step has jumped over one if its new tangent cuts the origin off by so much.
DEADLOCK = 2e-3  # Players are in one if they press against obstacles with this part of their costs.
FLATNESS = 10.0  # Times the error: the most of their curvature that interior steps leave out.
PERTURBATION = 1e-2  # Without it, players who meet head-on would never choose a side.

# Kinks
MEMORY = 0.92  # The part of a kink's count of crossings that is left after a pass.
CROSSINGS = 4.5  # A higher count is a zigzag: six crossings in a row.

# Stopping
STAGNATION = 0.9  # Steps beyond `tol` go on while each leaves less than this part of the error.
SHARPNESS = 10.0  # A scaled gradient that leaves its tangent so many times the move has a kink.
