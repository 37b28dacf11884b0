mod balance;
mod billing;
