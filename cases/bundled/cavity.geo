// The unit square, with cells that shrink towards the lid and the side walls, where stress layers form.
DefineConstant[ refinement = 1 ];  // multiplies the number of cells along each side

cells = 2 * Ceil(11 * refinement);

Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {1, 1, 0};
Point(4) = {0, 1, 0};
Line(1) = {1, 2};
Line(2) = {3, 2};
Line(3) = {4, 3};
Line(4) = {4, 1};
Curve Loop(1) = {1, -2, -3, 4};
Plane Surface(1) = {1};

Transfinite Curve{1, 3} = cells + 1 Using Bump 0.4;
// The cells at the bottom are ten times as high as those at the lid.
Transfinite Curve{2, 4} = cells + 1 Using Progression 10^(1 / (cells - 1));
Transfinite Surface{1} = {1, 2, 3, 4} AlternateLeft;

Physical Curve("lid") = {3};
Physical Curve("walls") = {1, 2, 4};
Physical Surface("fluid") = {1};
