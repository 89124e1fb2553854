// Two channels of width 1 that cross at the origin. Fluid enters left and right, and leaves top and bottom.
// One quarter is meshed and mirrored, so that an asymmetric flow is not the mesh's doing.
DefineConstant[ refinement = 1 ];  // multiplies the number of cells in each direction
DefineConstant[ arm = 5 ];         // the distance from the centre to each opening

across = Ceil(4 * refinement);  // cells across half a channel
along = Ceil(9 * refinement);   // cells along an arm

For quarter In {0:3}
  sx = 1 - 2 * (quarter % 2);
  sy = 1 - 2 * Floor(quarter / 2);
  // Numbers of this quarter's own points and lines, and of those that it shares on the x and y axes.
  q = 100 + 10 * quarter;
  x = 10 + 10 * (quarter % 2);
  y = 30 + 10 * Floor(quarter / 2);
  If (quarter == 0)
    Point(1) = {0, 0, 0};
  EndIf
  If (sy > 0)
    Point(x) = {sx / 2, 0, 0};
    Point(x + 1) = {sx * arm, 0, 0};
    Line(x) = {1, x};
    Line(x + 1) = {x, x + 1};
  EndIf
  If (sx > 0)
    Point(y) = {0, sy / 2, 0};
    Point(y + 1) = {0, sy * arm, 0};
    Line(y) = {1, y};
    Line(y + 1) = {y, y + 1};
  EndIf
  Point(q) = {sx / 2, sy / 2, 0};
  Point(q + 1) = {sx * arm, sy / 2, 0};
  Point(q + 2) = {sx / 2, sy * arm, 0};
  Line(q) = {x, q};
  Line(q + 1) = {y, q};
  Line(q + 2) = {q, q + 1};
  Line(q + 3) = {q, q + 2};
  Line(q + 4) = {x + 1, q + 1};
  Line(q + 5) = {y + 1, q + 2};
  Curve Loop(q) = {x, q, -(q + 1), -y};
  Curve Loop(q + 1) = {x + 1, q + 4, -(q + 2), -q};
  Curve Loop(q + 2) = {y + 1, q + 5, -(q + 3), -(q + 1)};
  For block In {0:2}
    Plane Surface(q + block) = {q + block};
  EndFor
  // The strand of stretched polymer lies along x = 0, so the cells are narrowest there.
  Transfinite Curve{x, q + 1, q + 5} = across + 2 Using Progression 3^(1 / across);
  Transfinite Curve{y, q, q + 4} = across + 1;
  Transfinite Curve{x + 1, y + 1, q + 2, q + 3} = along + 2 Using Progression 10^(1 / along);
  Transfinite Surface{q} = {1, x, q, y} Right;
  Transfinite Surface{q + 1} = {x, x + 1, q + 1, q} Left;
  Transfinite Surface{q + 2} = {y, y + 1, q + 2, q} Left;
EndFor

Physical Curve("left") = {114, 134};
Physical Curve("right") = {104, 124};
Physical Curve("bottom") = {125, 135};
Physical Curve("top") = {105, 115};
Physical Curve("walls") = {102:132:10, 103:133:10};
Physical Surface("fluid") = {Surface{:}};
