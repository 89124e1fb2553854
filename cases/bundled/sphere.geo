// A sphere of radius 1 on the axis of a tube of radius 2. Axisymmetric: x is the axis and y the radius.
DefineConstant[ refinement = 1 ];  // divides every cell size
DefineConstant[ upstream = 12, downstream = 20 ];

near = 0.095 / refinement;
wake = 0.2 / refinement;  // polymers stretch along the axis behind the sphere
gap = 0.22 / refinement;
far = 0.9 / refinement;

Point(1) = {-upstream, 0, 0, far};
Point(2) = {-4, 0, 0, 0.6 * far};
Point(3) = {-1, 0, 0, near};
Point(4) = {0, 1, 0, near};
Point(5) = {1, 0, 0, 0.7 * near};
Point(6) = {4, 0, 0, wake};
Point(7) = {downstream, 0, 0, far};
Point(8) = {downstream, 2, 0, far};
Point(9) = {4, 2, 0, 0.6 * far};
Point(10) = {0, 2, 0, gap};
Point(11) = {-4, 2, 0, 0.7 * far};
Point(12) = {-upstream, 2, 0, far};
Point(13) = {0, 0, 0};
For i In {1:12}
  If (i == 3 || i == 4)
    Circle(i) = {i, 13, i + 1};
  Else
    Line(i) = {i, i % 12 + 1};
  EndIf
EndFor
Curve Loop(1) = {1:12};
Plane Surface(1) = {1};

Physical Curve("inlet") = {12};
Physical Curve("outlet") = {7};
Physical Curve("axis") = {1, 2, 5, 6};
Physical Curve("tube") = {8:11};
Physical Curve("sphere") = {3, 4};
Physical Surface("fluid") = {1};

Mesh.ElementOrder = 2;
