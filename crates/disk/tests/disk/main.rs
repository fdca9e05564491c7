mod cache;
mod chunking;
mod fetching;
mod filling;
mod fronts;
mod world;
