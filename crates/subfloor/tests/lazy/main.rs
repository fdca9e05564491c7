mod failures;
mod guests;
mod pulling;
mod serving;
mod site;
