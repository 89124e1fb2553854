// The upper half of a 4:1 planar contraction. The narrow channel has half-height 1 and begins at x = 0.
// The corner vortex reaches from x = 0 back to where the shear on "upstream_wall" first changes sign.
DefineConstant[ refinement = 1 ];  // divides every cell size
DefineConstant[ upstream = 20, downstream = 20 ];

corner = 0.01 / refinement;   // at the re-entrant corner, where the stress is singular
vortex = 0.22 / refinement;   // where the vortex leaves the wall
narrow = 0.45 / refinement;
wide = 1.3 / refinement;

Point(1) = {-upstream, 0, 0, wide};
Point(2) = {-5, 0, 0, 0.6 * wide};
Point(3) = {0, 0, 0, 1.2 * vortex};
Point(4) = {3, 0, 0, 0.9 * narrow};
Point(5) = {downstream, 0, 0, 1.2 * narrow};
Point(6) = {downstream, 1, 0, 1.2 * narrow};
Point(7) = {3, 1, 0, 0.65 * narrow};
Point(8) = {0, 1, 0, corner};
Point(9) = {0, 4, 0, 1.5 * vortex};
Point(10) = {-0.9, 4, 0, 0.6 * vortex};
Point(11) = {-1.7, 4, 0, 0.6 * vortex};
Point(12) = {-5, 4, 0, 0.7 * wide};
Point(13) = {-upstream, 4, 0, wide};
For i In {1:13}
  Line(i) = {i, i % 13 + 1};
EndFor
Curve Loop(1) = {1:13};
Plane Surface(1) = {1};

Physical Curve("inlet") = {13};
Physical Curve("outlet") = {5};
Physical Curve("centreline") = {1:4};
Physical Curve("upstream_wall") = {9:12};
Physical Curve("step") = {8};
Physical Curve("downstream_wall") = {6, 7};
Physical Surface("fluid") = {1};
