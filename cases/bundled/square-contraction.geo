// A quarter of a 4:1 square-to-square contraction. The narrow duct has half-width 1 and begins at x = 0.
SetFactory("OpenCASCADE");
DefineConstant[ refinement = 1 ];  // divides every cell size
DefineConstant[ upstream = 10, downstream = 8 ];

Box(1) = {-upstream, 0, 0, upstream, 4, 4};
Box(2) = {0, 0, 0, downstream, 1, 1};
BooleanUnion(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

e = 1e-3;
inlet[] = Surface In BoundingBox{-upstream - e, -e, -e, -upstream + e, 4 + e, 4 + e};
outlet[] = Surface In BoundingBox{downstream - e, -e, -e, downstream + e, 1 + e, 1 + e};
step[] = Surface In BoundingBox{-e, -e, -e, e, 4 + e, 4 + e};
planes[] = Surface In BoundingBox{-upstream - e, -e, -e, downstream + e, e, 4 + e};
planes[] += Surface In BoundingBox{-upstream - e, -e, -e, downstream + e, 4 + e, e};
wide[] = Surface In BoundingBox{-upstream - e, 4 - e, -e, e, 4 + e, 4 + e};
wide[] += Surface In BoundingBox{-upstream - e, -e, 4 - e, e, 4 + e, 4 + e};
narrow[] = Surface In BoundingBox{-e, 1 - e, -e, downstream + e, 1 + e, 1 + e};
narrow[] += Surface In BoundingBox{-e, -e, 1 - e, downstream + e, 1 + e, 1 + e};

Physical Surface("inlet") = {inlet[]};
Physical Surface("outlet") = {outlet[]};
Physical Surface("planes") = {planes[]};
Physical Surface("upstream_wall") = {wide[]};
Physical Surface("step") = {step[]};
Physical Surface("downstream_wall") = {narrow[]};
Physical Volume("fluid") = {3};

// Cells grow with the distance from the re-entrant edges, where the stress is singular, up to a limit for
// the narrow duct and one that rises upstream of the corner vortex.
Field[1] = MathEval;
Field[1].F = Sprintf("min(0.05 + 0.14*sqrt(x^2 + (max(y, z) - 1)^2), min(0.26 + 0.05*abs(x), 0.152 + max(0, -x) + max(0, max(y, z) - 1))) / %g", refinement);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
