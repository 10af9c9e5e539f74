horizon: auto  # auto, full, growing, shooting, or a number of samples to predict ahead
staged: true
starts: null
folds: 5  # of the cross-validation that gives the objective
workers: null
progress: null  # null shows the bar on a terminal
callbacks: null  # Lightning's: file.py:NAME, {_target_: ...}, or a list or mapping of those
logger: null
