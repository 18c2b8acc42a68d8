"""Takes a training's invocations and folds to the function, the pool or the Job that carries them out."""
