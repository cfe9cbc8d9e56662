"""Network meta-analysis, which a rotation within each study turns into the paper's model."""
