// The upper half of a channel of half-height 2 with a cylinder of radius 1 at its centre.
// The cells are laid out along the wall and the wake, where the polymer stress forms thin layers.
DefineConstant[ refinement = 1 ];

around = Round(8 * refinement);   // cells on a quarter of the half cylinder
across = Round(9 * refinement);   // cells from the cylinder to the channel's wall
s = Sqrt(0.5);

Point(1) = {0, 0, 0};
Point(2) = {-1, 0, 0};  Point(3) = {-s, s, 0};  Point(4) = {s, s, 0};  Point(5) = {1, 0, 0};
Point(6) = {-2, 0, 0};  Point(7) = {-2, 2, 0};  Point(8) = {2, 2, 0};  Point(9) = {2, 0, 0};
Point(10) = {-20, 0, 0};  Point(11) = {-20, 2, 0};  Point(12) = {20, 2, 0};  Point(13) = {20, 0, 0};

Circle(1) = {2, 1, 3};  Circle(2) = {3, 1, 4};  Circle(3) = {4, 1, 5};
Line(4) = {2, 6};  Line(5) = {3, 7};  Line(6) = {4, 8};  Line(7) = {5, 9};
Line(8) = {6, 7};  Line(9) = {7, 8};  Line(10) = {9, 8};
Line(11) = {6, 10};  Line(12) = {10, 11};  Line(13) = {7, 11};
Line(14) = {9, 13};  Line(15) = {13, 12};  Line(16) = {8, 12};

Curve Loop(1) = {1, 5, -8, -4};      Plane Surface(1) = {1};
Curve Loop(2) = {2, 6, -9, -5};      Plane Surface(2) = {2};
Curve Loop(3) = {3, 7, 10, -6};      Plane Surface(3) = {3};
Curve Loop(4) = {8, 13, -12, -11};   Plane Surface(4) = {4};
Curve Loop(5) = {14, 15, -16, -10};  Plane Surface(5) = {5};

Transfinite Curve{1, 8, 12} = Round(0.7 * around) + 1;
Transfinite Curve{2, 9} = 2 * around + 1;
Transfinite Curve{-3, 10, 15} = around + 1 Using Progression 1.15^(1 / refinement);
Transfinite Curve{4:7} = across + 1 Using Progression 1.25^(1 / refinement);
Transfinite Curve{11, 13} = Round(8 * refinement) + 1 Using Progression 1.55^(1 / refinement);
Transfinite Curve{14, 16} = Round(14 * refinement) + 1 Using Progression 1.23^(1 / refinement);
Transfinite Surface{1:5};

Physical Curve("inlet", 1) = {12};
Physical Curve("outlet", 2) = {15};
Physical Curve("wall", 3) = {13, 9, 16};
Physical Curve("symmetry", 4) = {11, 4, 7, 14};
Physical Curve("cylinder", 5) = {1, 2, 3};
Physical Surface("fluid", 6) = {1:5};
Mesh.ElementOrder = 2;
