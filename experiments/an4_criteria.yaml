# The seed alone, refined by each lattice criterion. Sweep with --grid rounds=0 --grid sequence.always_keep=true.
cross-entropy: {sequence.criterion: none}
MMI: {sequence.criterion: mmi}
boosted MMI: {sequence.criterion: boosted_mmi}
MPE: {sequence.criterion: mpe}
sMBR: {sequence.criterion: smbr}
sequence NCE: {sequence: {criterion: nce, add_reference: true}}
