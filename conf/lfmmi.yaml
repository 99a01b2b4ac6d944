# LF-MMI with smart-split lattices as the supervision of the untranscribed speech (Manohar and others, 2018),
# however little is transcribed.
criterion: {kind: lfmmi}
