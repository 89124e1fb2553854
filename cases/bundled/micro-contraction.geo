// The upper half of a planar hyperbolic contraction from 400 to 40 µm, drawn in micrometres.
// Its shape stretches the fluid on the centre line at a nearly constant rate.
DefineConstant[ refinement = 1 ];  // divides every cell size

wide = 200;  narrow = 20;                             // half-widths
upstream = 600;  length = 400;  downstream = 200;
origin = length * narrow / (wide - narrow);           // the hyperbola's asymptote lies at x = -origin
points = 24;

Point(1) = {-upstream, 0, 0};  Point(2) = {0, 0, 0};  Point(3) = {length, 0, 0};
Point(4) = {length + downstream, 0, 0};  Point(5) = {length + downstream, narrow, 0};
Point(6) = {-upstream, wide, 0};
For i In {0:points}
  x = length * (i / points)^2;
  Point(100 + i) = {x, wide * origin / (x + origin), 0};
EndFor

Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 5};
Line(5) = {5, 100 + points};  Spline(6) = {100 + points:100};  Line(7) = {100, 6};  Line(8) = {6, 1};
Line(9) = {2, 100};  Line(10) = {3, 100 + points};
Curve Loop(1) = {1, 9, 7, 8};     Plane Surface(1) = {1};
Curve Loop(2) = {2, 10, 6, -9};   Plane Surface(2) = {2};
Curve Loop(3) = {3, 4, 5, -10};   Plane Surface(3) = {3};

// Rows of cells follow the stream, and thin towards the wall, where the polymers stretch most.
Transfinite Curve{-8, 9, 10, 4} = Round(6 * refinement) + 1 Using Progression 0.85^(1 / refinement);
Transfinite Curve{-1, 7} = Round(8 * refinement) + 1 Using Progression 1.35^(1 / refinement);
Transfinite Curve{2} = Round(22 * refinement) + 1;
Transfinite Curve{6} = Round(22 * refinement) + 1 Using Progression 1.02^(1 / refinement);
Transfinite Curve{3, 5} = Round(10 * refinement) + 1;
Transfinite Surface{1:3};
Mesh.ElementOrder = 2;

Physical Curve("inlet") = {8};
Physical Curve("outlet") = {4};
Physical Curve("centreline") = {1, 2, 3};
Physical Curve("wall") = {5, 6, 7};
Physical Surface("fluid") = {1:3};
