"""Problems to train on: tables, batched simulators and Gymnasium environments."""
