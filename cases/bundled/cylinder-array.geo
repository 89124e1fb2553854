// One cell of a square array of cylinders: the unit square, less a disc with the area `fraction`.
DefineConstant[ fraction = 0.2, refinement = 1 ];

radius = Sqrt(fraction / Pi);
coarse = Min(0.07, (0.5 - radius) / 3) / refinement;   // six cells or more across the gap
fine = Min(radius / 8 / refinement, coarse);

Point(1) = {-0.5, -0.5, 0, coarse};  Point(2) = {0.5, -0.5, 0, coarse};
Point(3) = {0.5, 0.5, 0, coarse};    Point(4) = {-0.5, 0.5, 0, coarse};
Point(5) = {0, 0, 0};
Point(6) = {radius, 0, 0, fine};     Point(7) = {0, radius, 0, fine};
Point(8) = {-radius, 0, 0, fine};    Point(9) = {0, -radius, 0, fine};

Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {4, 3};  Line(4) = {1, 4};
Circle(5) = {6, 5, 7};  Circle(6) = {7, 5, 8};  Circle(7) = {8, 5, 9};  Circle(8) = {9, 5, 6};
Curve Loop(1) = {1, 2, -3, -4};  Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

// Opposite sides get the same nodes.
Periodic Curve{2} = {4} Translate{1, 0, 0};
Periodic Curve{3} = {1} Translate{0, 1, 0};
Mesh.ElementOrder = 2;

Physical Curve("left", 1) = {4};
Physical Curve("right", 2) = {2};
Physical Curve("bottom", 3) = {1};
Physical Curve("top", 4) = {3};
Physical Curve("cylinder", 5) = {5:8};
Physical Surface("fluid", 6) = {1};
