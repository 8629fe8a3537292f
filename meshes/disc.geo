// The unit disc, with a node at its centre.
SetFactory("OpenCASCADE");
DefineConstant[size = 0.086];
Disk(1) = {0, 0, 0, 1};
Point(2) = {0, 0, 0};
Point{2} In Surface{1};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
Physical Surface("domain", 1) = {1};
Physical Curve("boundary", 2) = {1};
