// The upper half of a channel of half-height 2, with a cylinder of radius 1 at its centre.
// Polymer stress forms thin layers on walls and a strand in the wake, so the cells are thin there.
DefineConstant[ refinement = 1 ];

ring = 1.16;   // the layered cells reach this far from the centre,
edge = 1.8;    // and down to here from the channel's wall

Point(1) = {0, 0, 0};
Point(2) = {-1, 0, 0};  Point(3) = {1, 0, 0};  Point(4) = {-ring, 0, 0};  Point(5) = {ring, 0, 0};
Point(6) = {20, 0, 0};  Point(7) = {20, edge, 0};  Point(8) = {20, 2, 0};
Point(9) = {-20, 2, 0};  Point(10) = {-20, edge, 0};  Point(11) = {-20, 0, 0};
Point(12) = {0, 2, 0};  Point(13) = {0, edge, 0};

Circle(1) = {3, 1, 2};  Circle(2) = {5, 1, 4};  Line(3) = {2, 4};  Line(4) = {3, 5};
Line(5) = {5, 6};  Line(6) = {6, 7};  Line(7) = {8, 7};  Line(8) = {12, 8};
Line(9) = {12, 9};  Line(10) = {9, 10};  Line(11) = {10, 11};  Line(12) = {11, 4};
Line(13) = {13, 7};  Line(14) = {13, 10};  Line(15) = {12, 13};

Curve Loop(1) = {4, 2, -3, -1};               Plane Surface(1) = {1};
Curve Loop(2) = {15, 13, -7, -8};             Plane Surface(2) = {2};
Curve Loop(3) = {9, 10, -14, -15};            Plane Surface(3) = {3};
Curve Loop(4) = {5, 6, -13, 14, 11, 12, -2};  Plane Surface(4) = {4};

Transfinite Curve{1, 2} = Round(40 * refinement) + 1;
Transfinite Curve{3, 4} = Round(4 * refinement) + 1 Using Progression 1.6^(1 / refinement);
Transfinite Curve{7, 10, 15} = Round(3 * refinement) + 1 Using Progression 1.7^(1 / refinement);
Transfinite Curve{8, 13} = Round(22 * refinement) + 1 Using Progression 1.16^(1 / refinement);
Transfinite Curve{9, 14} = Round(18 * refinement) + 1 Using Progression 1.22^(1 / refinement);
Transfinite Surface{1:3};

near = Sprintf("0.09 + 0.25 * (sqrt(x^2 + y^2) - %g)", ring);
wake = "0.05 + 0.5 * y + 0.06 * abs(x - 1.4) + max(0, 1 - x)";
Field[1] = MathEval;
Field[1].F = StrCat("min(1.5, min(", near, ", ", wake, Sprintf(")) / %g", refinement));
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.ElementOrder = 2;

Physical Curve("inlet", 1) = {10, 11};
Physical Curve("outlet", 2) = {6, 7};
Physical Curve("wall", 3) = {8, 9};
Physical Curve("centreline", 4) = {3, 4, 5, 12};
Physical Curve("cylinder", 5) = {1};
Physical Surface("fluid", 6) = {1:4};
