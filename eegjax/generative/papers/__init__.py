"""One module for each paper, with the layers, losses and training settings of its generators."""
